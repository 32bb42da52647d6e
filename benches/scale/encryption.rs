//! What encryption costs where the processor is the limit. It needs `gocryptfs` and `rsync`.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;
use std::process::Command;

use crate::large::write_file;
use crate::mount::{Scratch, output};
use crate::support::{CHUNK_BYTES, Result, paired, print_head, row, timed};

const ROUNDS: u64 = 5;
const SIDES: [&str; 4] = ["plain", "aes", "chacha", "gocryptfs"];
const STEPS: [&str; 4] = ["write", "read", "rsync a tree", "tar of it"];

/// The seconds of `work` on a new mount of gocryptfs, which is made on `top` the first time.
fn time_stacked(top: &Path, work: impl FnOnce(&Path) -> Result<()>) -> Result<f64> {
    let clear = tempfile::tempdir()?;
    let gocryptfs = || {
        let mut command = Command::new("gocryptfs");
        command.args(["-q", "-nosyslog", "-extpass", "echo secret"]);
        command
    };
    if !top.join("gocryptfs.conf").exists() {
        output(gocryptfs().args(["-init", "-scryptn", "10"]).arg(top))?;
    }
    gocryptfs().args([top, clear.path()]).status()?;
    let outcome = timed(|| work(clear.path()));
    output(Command::new("umount").arg(clear.path()))?;
    Ok(outcome?.1)
}

fn measure(dir: &Path, side: &str, tree: &Path, mib: u64) -> Result<[f64; STEPS.len()]> {
    let cipher = Some(side).filter(|side| matches!(*side, "aes" | "chacha"));
    let mut scratch = Scratch::with_cipher(dir, "h", cipher)?;
    let mut time = |work: &dyn Fn(&Path) -> Result<()>| -> Result<f64> {
        scratch.mount()?;
        let seconds = match side {
            "gocryptfs" => time_stacked(&scratch.top, work)?,
            _ => timed(|| work(&scratch.top))?.1,
        };
        let durable = seconds + timed(|| scratch.sync())?.1;
        scratch.unmount().map(|()| durable)
    };
    Ok([
        time(&|top| write_file(&top.join("large"), mib))?,
        time(&|top| {
            let mut file = BufReader::with_capacity(CHUNK_BYTES, File::open(top.join("large"))?);
            Ok(io::copy(&mut file, &mut io::sink()).map(drop)?)
        })?,
        time(&|top| {
            output(
                Command::new("rsync")
                    .arg("-a")
                    .arg(tree)
                    .arg(top.join("tree")),
            )
            .map(drop)
        })?,
        time(&|top| output(Command::new("tar").arg("-cf-").arg(top.join("tree"))).map(drop))?,
    ])
}

pub fn report(dir: &Path, tree: &Path, mib: u64) -> Result<()> {
    print_head();
    let medians = paired(ROUNDS, |side, _| measure(dir, SIDES[side], tree, mib))?;
    for (step, [plain, aes, chacha, gocryptfs]) in STEPS.iter().zip(medians) {
        row(&format!("{step}: aes against plain"), [aes, plain]);
        row(&format!("{step}: chacha against plain"), [chacha, plain]);
        row(&format!("{step}: aes against gocryptfs"), [aes, gocryptfs]);
    }
    Ok(())
}
