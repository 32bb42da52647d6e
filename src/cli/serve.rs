//! `mendfs serve`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::path::{Path, PathBuf};

use clap::ValueHint;

use super::exit::{COULD_NOT_RUN, DONE, Exit};
use super::link::Link;
use super::replicate::unbuffered;
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::{Error, Result, shown};
use crate::replica::{Allow, Channel, Message, Reply, Request};

/// Be the far end of `mendfs replicate`, on standard input and output
///
/// `replicate` runs it through ssh by itself. As the forced command of a key in authorized_keys,
/// with a pool and --allow, it limits that key to one pool and one direction. Neither direction can
/// delete a snapshot that has arrived, or change a file.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs serve backup --allow receive
  mendfs serve tank --allow send")]
pub struct Args {
    /// The only pool to serve [default: whichever the other side names]
    #[arg(requires = "allow", value_hint = ValueHint::DirPath)]
    pool: Option<PathBuf>,
    /// All that the other side may have that pool do
    #[arg(long, value_name = "WHAT", requires = "pool")]
    allow: Option<Allow>,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let (input, output) = (
        unbuffered(io::stdin(), "standard input")?,
        unbuffered(io::stdout(), "standard output")?,
    );
    let mut client = Channel::new(input, output, "standard input");
    let mut link = match open(args, state_dir, &mut client) {
        Ok(link) => link,
        // The other side prints it.
        Err(error) if client.has_heard() => {
            client.fail(&error);
            return Ok(COULD_NOT_RUN);
        }
        Err(error) => return Err(error),
    };
    client.write(&Message::Reply(Reply::Done))?;
    let (input, output) = client.into_parts();
    let socket = link
        .socket()
        .try_clone()
        .map_err(Error::at(Path::new("a socket")))?;
    // A copy fails only when one side has hung up, and the other side then finds that out itself.
    std::thread::spawn(move || {
        _ = pass_on(input, &socket);
        _ = socket.shutdown(Shutdown::Write);
    });
    _ = pass_on(link.socket(), output);
    link.close().map(|()| DONE)
}

/// `io::copy` would use `splice`, which keeps a pipe locked while it waits for the socket. sshd could
/// then never read the last answer from that pipe.
fn pass_on(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer: Vec<u8> = vec![0; 256 << 10];
    while let len_bytes @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..len_bytes])?;
    }
    Ok(())
}

fn open(args: &Args, state_dir: &StateDir, client: &mut Channel<File, File>) -> Result<Link> {
    let Some(Message::Request(Request::Open { pool, writes })) = client.read()? else {
        return Err(Error::Refused(
            "this is the far end of `mendfs replicate`, which must be the one to run it".into(),
        ));
    };
    let asked = PathBuf::from(pool);
    let word = args.pool.as_ref().unwrap_or(&asked);
    if word.as_os_str().is_empty() {
        return Err(Error::Refused(
            "name the pool after the colon, as in HOST:POOL".into(),
        ));
    }
    let mut link = Link::to(
        &Target::find(std::slice::from_ref(word), state_dir)?,
        writes,
        args.allow,
    )?;
    // The name is only compared, so that a limited key can't find out which other paths exist.
    let served = link.end().standing()?.identity;
    let names = [
        word.clone(),
        PathBuf::new(),
        served.to_string().into(),
        served.pool.to_string().into(),
    ];
    if !names.contains(&asked) {
        return Err(Error::Refused(format!(
            "this key is for pool {served}, and not for {}",
            shown(&asked)
        )));
    }
    Ok(link)
}
