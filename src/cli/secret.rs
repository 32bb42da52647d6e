//! Where a pool's secret comes from. It is never an argument, and the pool never stores a command.

use std::ffi::OsString;
use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock};

use clap::ValueHint;

use crate::drive::PoolName;
use crate::error::{Error, Result, shown};
use crate::pool::Unlock;
use crate::program::command;
use crate::seal::{KeyFile, Keyring, Secret};

const PROMPT_TRIES: usize = 3;

#[derive(clap::Args, Clone, Default)]
pub struct KeySource {
    /// A file with the passphrase or key of an encrypted pool
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 101)]
    pub key_file: Option<PathBuf>,
    /// A shell command that prints it
    #[arg(
        long,
        global = true,
        value_name = "COMMAND",
        conflicts_with = "key_file",
        display_order = 102
    )]
    pub key_command: Option<OsString>,
    /// The name that the user gave for the pool, whatever its drives say.
    #[arg(skip)]
    pub called: Option<PoolName>,
    /// The secret, once it has been read or has opened a slot.
    #[arg(skip)]
    known: Arc<OnceLock<Secret>>,
}

pub fn read_file(path: &Path) -> Result<Secret> {
    let mut bytes: Vec<u8> = Vec::with_capacity(Secret::MAX_BYTES + 1);
    let read = File::open(path).and_then(|file| {
        file.take(Secret::MAX_BYTES as u64 + 1)
            .read_to_end(&mut bytes)
    });
    match read.map_err(Error::at(path))? {
        0 => Err(Error::Refused(format!(
            "the key file {} is empty",
            shown(path)
        ))),
        1..=Secret::MAX_BYTES => Ok(Secret::new(bytes)),
        _ => Err(Error::Refused(format!(
            "the key file {} is over 1 MiB",
            shown(path)
        ))),
    }
}

/// The command is left out of the message, as it may hold the secret itself.
fn printed_by(program: &mut Command, what: &str) -> Result<Secret> {
    match program
        .stdin(Stdio::inherit())
        .stderr(Stdio::inherit())
        .output()
    {
        Ok(output) if output.status.success() => Ok(Secret::new(output.stdout)),
        Ok(output) => Err(Error::Refused(format!(
            "{what} gave no key: {}",
            output.status
        ))),
        Err(error) => Err(Error::Refused(format!("can't run {what}: {error}"))),
    }
}

pub fn has_terminal() -> bool {
    File::open("/dev/tty").is_ok_and(|tty| tty.is_terminal())
}

/// Asks at the terminal, or else at the console of a machine that systemd has booted.
pub fn ask(question: &str) -> Result<Secret> {
    if has_terminal() {
        let typed = rpassword::prompt_password(format!("{question}: "));
        return Ok(Secret::new(
            typed.map_err(Error::at(Path::new("/dev/tty")))?.into(),
        ));
    }
    if !Path::new("/run/systemd/system").is_dir() || !rustix::process::geteuid().is_root() {
        return Err(Error::Refused("a key is needed, and there is no terminal to ask at; give --key-file or --key-command, or to mount, -o key_file=".into()));
    }
    let mut asking = command("systemd-ask-password");
    printed_by(
        asking.arg("--").arg(format!("{question}:")),
        "systemd-ask-password",
    )
}

pub fn ask_for_new() -> Result<Secret> {
    let first = ask("New passphrase")?;
    if ask("The same again")? != first {
        return Err(Error::Refused(
            "the two passphrases differ, and nothing was changed".into(),
        ));
    }
    Ok(first)
}

impl KeySource {
    fn credential(&self, name: Option<PoolName>) -> Option<PathBuf> {
        let own = std::env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from);
        let dirs = own.into_iter().chain(["/run/credentials/@system".into()]);
        let names = [self.called, name].into_iter().flatten();
        let mut paths = dirs.flat_map(|dir| {
            names
                .clone()
                .map(move |name| dir.join(format!("mendfs.{name}")))
        });
        paths.find(|path| path.is_file())
    }

    /// The secret that a flag gives. It is read once, so call this before a fork closes its pipe.
    pub fn given(&self) -> Result<Option<Secret>> {
        let secret = match (self.known.get(), &self.key_file, &self.key_command) {
            (Some(known), ..) => known.clone(),
            (_, Some(path), _) => read_file(path)?,
            (_, _, Some(line)) => printed_by(command("sh").arg("-c").arg(line), "the key command")?,
            (None, None, None) => return Ok(None),
        };
        Ok(Some(self.known.get_or_init(|| secret).clone()))
    }

    /// The first secret of a pool.
    pub fn given_or_new(&self) -> Result<Secret> {
        let secret = self.given()?.map_or_else(ask_for_new, Ok)?;
        Ok(self.known.get_or_init(|| secret).clone())
    }

    /// The name of the slot that opens, and the keys. Unless it `may_ask`, that may be none.
    pub fn open(
        &self,
        file: &KeyFile,
        name: Option<PoolName>,
        may_ask: bool,
    ) -> Result<Option<(String, Keyring)>> {
        let pool = name.map_or("the pool".into(), |name| format!("pool {name}"));
        let given = match self.given()? {
            None => self
                .credential(name)
                .as_deref()
                .map(read_file)
                .transpose()?,
            given => given,
        };
        if given.is_none() && !may_ask {
            return Ok(None);
        }
        for _ in 0..if given.is_some() { 1 } else { PROMPT_TRIES } {
            let secret = given.clone().map_or_else(
                || ask(&format!("Passphrase or recovery key for {pool}")),
                Ok,
            )?;
            if let Some((slot, master)) = file.find_slot(&secret) {
                let changed = || {
                    Error::Corrupt(
                        "the key is right, but the pool's list of keys has been tampered with"
                            .into(),
                    )
                };
                self.known.get_or_init(|| secret);
                return Ok(Some((
                    slot.name.clone(),
                    file.open(&master).ok_or_else(changed)?,
                )));
            }
        }
        let has_spaces =
            |it: &Secret| str::from_utf8(it.expose()).is_ok_and(|text| text.trim() != text);
        let hint = given.filter(has_spaces).map_or("", |_| "; it starts or ends with spaces or blank lines, which count as part of a passphrase");
        Err(Error::Refused(format!(
            "that is none of the keys of {pool}, and nothing was changed{hint}"
        )))
    }

    pub fn unlock(&self, may_ask: bool) -> Unlock {
        let source = self.clone();
        Arc::new(move |file: Option<&KeyFile>, name: Option<PoolName>| {
            source.ring(file, name, may_ask)
        })
    }

    fn ring(
        &self,
        file: Option<&KeyFile>,
        name: Option<PoolName>,
        may_ask: bool,
    ) -> Result<Option<Keyring>> {
        const PLAIN: &str = "a key was given, but this pool isn't encrypted; if that is as it should be, leave the key out";
        let is_given = || {
            self.key_file.is_some() || self.key_command.is_some() || self.credential(name).is_some()
        };
        match file {
            Some(file) => Ok(self.open(file, name, may_ask)?.map(|(_, ring)| ring)),
            // Somebody may have put a plain pool in the place of the encrypted one.
            None if is_given() => Err(Error::Refused(PLAIN.into())),
            None => Ok(None),
        }
    }
}
