//! `mendfs encrypt` and `mendfs key`. The slow hashing of passphrases happens here, and the pool is
//! only given the finished key block.

use std::path::PathBuf;

use clap::{Subcommand, ValueHint};
use serde_json::json;

use super::exit::{DONE, Exit};
use super::output::{Format, table};
use super::secret::{KeySource, ask, ask_for_new, has_terminal, read_file};
use super::state_dir::StateDir;
use super::target::Target;
use crate::drive::PoolName;
use crate::error::{Error, Result};
use crate::pool::{EncryptionStatus, NewKeys, Status};
use crate::seal::{Cipher, KeyBlock, KeyFile, Keyring, Secret, Slot, SlotKind};
use crate::upkeep::{Advised, Job};

const RECOVERY: &str = "recovery";

/// Encrypt an existing pool in place, mounted or not
///
/// It asks for a passphrase, prints a recovery key, and rewrites all the data. Snapshots and shared
/// copies stay as they are. It is safe to interrupt: a second run goes on from there, and so does
/// the mounted pool. What was stored before stays readable in the free space of the disks.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs encrypt tank
  mendfs encrypt tank --key-file tank.key")]
pub struct EncryptArgs {
    #[command(flatten)]
    pool: PoolArgs,
    /// The cipher [default: aes if the processor has it]
    #[arg(long, ignore_case = true)]
    cipher: Option<Cipher>,
}

#[derive(clap::Args)]
struct PoolArgs {
    /// The pool's name, its mountpoint or its drives
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    words: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

/// List, add, change, test and remove the keys of an encrypted pool
///
/// A pool has up to 16 keys, and any one unlocks it. All but `list` need one of them, by
/// --key-file or --key-command, or at a prompt.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs key list tank
  mendfs key add tank --name laptop --new-key-file laptop.key")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show the name and kind of each key
    #[command(after_help = "Examples:\n  mendfs key list tank")]
    List(PoolArgs),
    /// Say which key a secret is
    #[command(after_help = "Examples:\n  mendfs key test tank --key-file tank.key")]
    Test(PoolArgs),
    /// Add a passphrase, a key file or a recovery key
    #[command(
        after_help = "Examples:\n  mendfs key add tank --name laptop --new-key-file laptop.key"
    )]
    Add {
        #[command(flatten)]
        pool: PoolArgs,
        /// A name for the new key [default: key1, key2 and so on]
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        new: NewSecret,
    },
    /// Give a key another secret
    #[command(after_help = "Examples:\n  mendfs key change tank")]
    Change {
        #[command(flatten)]
        pool: PoolArgs,
        /// The key to change [default: the one that you give, or with a recovery key the only other]
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        new: NewSecret,
    },
    /// Remove a key, unless it is the last
    #[command(after_help = "Examples:\n  mendfs key remove tank --name laptop")]
    Remove {
        #[command(flatten)]
        pool: PoolArgs,
        /// The key to remove
        #[arg(long)]
        name: String,
    },
    /// Make a new master key, and rewrite all the data with it
    ///
    /// It asks for the secret of each other key, and drops those that it isn't given. A recovery key
    /// that is dropped is replaced by a new one.
    #[command(after_help = "Examples:\n  mendfs key rotate tank --keep-key-file laptop.key")]
    Rotate {
        #[command(flatten)]
        pool: PoolArgs,
        /// A file with the secret of another key that is to stay; may be repeated
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        keep_key_file: Vec<PathBuf>,
    },
}

#[derive(clap::Args)]
struct NewSecret {
    /// A file with the new passphrase, or with at least 32 random bytes [default: ask]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    new_key_file: Option<PathBuf>,
    /// Make a recovery key, and print it
    #[arg(long, conflicts_with = "new_key_file")]
    recovery: bool,
}

fn refused<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Refused(why.into()))
}

fn slot(name: &str, secret: &Secret, is_recovery: bool, ring: &Keyring) -> Result<Slot> {
    Slot::new(name, secret, is_recovery, ring).map_err(Error::Refused)
}

fn new_keys(serial: u64, ring: &Keyring, slots: &[Slot]) -> Result<NewKeys> {
    Ok(NewKeys::new(
        &KeyBlock::new(serial, ring, slots).map_err(Error::Refused)?,
        ring,
    ))
}

/// The keys of a pool that is to be encrypted, and its recovery key.
pub fn first_keys(
    cipher: Option<Cipher>,
    has_data: bool,
    source: &KeySource,
) -> Result<(NewKeys, Secret)> {
    let ring = Keyring::new(cipher.unwrap_or_else(Cipher::native), has_data);
    let recovery = Secret::new_recovery_key();
    let slots = [
        slot("key1", &source.given_or_new()?, false, &ring)?,
        slot(RECOVERY, &recovery, true, &ring)?,
    ];
    Ok((new_keys(1, &ring, &slots)?, recovery))
}

/// It goes to standard error, and not through the log, so that no report or journal has it.
pub fn show_recovery_key(key: &Secret) {
    eprintln!(
        "The recovery key is shown only once. It unlocks the pool, so keep it away from this machine:\n\n  {}\n",
        String::from_utf8_lossy(key.expose())
    );
}

/// A new recovery key is shown first, so that the pool never has one that nobody has seen.
fn put_keys(
    target: &Target,
    keys: NewKeys,
    recovery: Option<&Secret>,
) -> Result<Option<EncryptionStatus>> {
    recovery.into_iter().for_each(show_recovery_key);
    target.run(&Job::PutKeys(keys)).inspect_err(|_| {
        if recovery.is_some() {
            log::warn!("keep any older recovery key too, until `mendfs key test` says which of them opens the pool");
        }
    })
}

/// A pool, and what it says of its keys.
struct Keyed {
    /// It is opened with no key.
    target: Target,
    name: Option<PoolName>,
    file: Option<KeyFile>,
}

impl Keyed {
    fn find(pool: &PoolArgs, flags: &StateDir) -> Result<Keyed> {
        let target = Target::find(&pool.words, flags)?.with_key(KeySource::default());
        let (block, name): (Option<Vec<u8>>, Option<PoolName>) = target.run(&Job::ReadKeys)?;
        let file = block.and_then(|block| KeyBlock(block.try_into().ok()?).decode());
        Ok(Keyed { target, name, file })
    }

    fn file(&self) -> Result<&KeyFile> {
        self.file.as_ref().map_or_else(
            || refused("the pool isn't encrypted; `mendfs encrypt` does that"),
            Ok,
        )
    }

    fn unlock(&self, source: &KeySource) -> Result<(String, Keyring)> {
        source
            .open(self.file()?, self.name, true)?
            .ok_or(Error::Locked)
    }

    fn warn_of_absent_drives(&self) -> Result<()> {
        let status: Advised<Status> = self.target.run(&Job::Status)?;
        if status.report.drives.iter().any(|drive| drive.is_down()) {
            log::warn!(
                "a drive that is absent keeps the old key, which unlocks the pool with that drive; `mendfs key rotate` ends that"
            );
        }
        Ok(())
    }
}

fn print(format: &Format, status: Option<EncryptionStatus>, after: &str) -> Result<Exit> {
    let slots = status.iter().flat_map(|it| &it.slots);
    let rows: Vec<[String; 2]> = slots
        .map(|it| [it.name.clone(), format!("{:?}", it.kind).to_lowercase()])
        .collect();
    format.print(&status, || table(["key", "kind"], &rows) + after)?;
    Ok(DONE)
}

pub fn encrypt(args: &EncryptArgs, flags: &StateDir) -> Result<Exit> {
    let Keyed {
        mut target,
        file,
        name,
    } = Keyed::find(&args.pool, flags)?;
    match file {
        None => {
            let (keys, recovery) = first_keys(args.cipher, true, &flags.key)?;
            put_keys(&target, keys, Some(&recovery))?;
        }
        Some(file) if !file.is_resealing => {
            return refused(
                "the pool is encrypted already; `mendfs key rotate` gives it a new master key",
            );
        }
        Some(file) => drop(flags.key.open(&file, name, false)?),
    }
    target = target.with_key(flags.key.clone());
    let after = "\nThe pool is encrypted. What it stored before may still be read from the free space of its disks, and from\n\
        drives that have left it. Only copying the files to a new encrypted pool on fresh disks avoids that.";
    print(&args.pool.format, target.run(&Job::Reseal)?, after)
}

pub fn run(args: &Args, flags: &StateDir) -> Result<Exit> {
    use Command::{Add, Change, List, Remove, Rotate, Test};
    let (List(pool)
    | Test(pool)
    | Add { pool, .. }
    | Change { pool, .. }
    | Remove { pool, .. }
    | Rotate { pool, .. }) = &args.command;
    let keyed = Keyed::find(pool, flags)?;
    let (serial, mut slots) = keyed
        .file()
        .map(|file| (file.serial + 1, file.slots.clone()))?;
    if let List(_) = args.command {
        let status: Advised<Status> = keyed.target.run(&Job::Status)?;
        return print(&pool.format, status.report.encryption, "");
    }
    let (own, mut ring) = keyed.unlock(&flags.key)?;
    let place = |slots: &[Slot], name: &str| slots.iter().position(|it| it.name == name);
    let unknown = |name: &str| {
        Error::Refused(format!(
            "the pool has no key {name:?}; `mendfs key list` names them"
        ))
    };
    let recovery = match &args.command {
        List(_) | Test(_) => {
            pool.format.print(&json!({ "name": own }), || {
                format!("That is the key '{own}'.")
            })?;
            return Ok(DONE);
        }
        Add { name, new, .. } => {
            let free = (1..)
                .map(|number| format!("key{number}"))
                .find(|it| place(&slots, it).is_none());
            let name = name.clone().or(free).unwrap_or_default();
            if place(&slots, &name).is_some() {
                return refused(format!(
                    "the pool has a key {name:?} already; choose another name"
                ));
            }
            let (slot, recovery) = new.slot(&name, &slots, &ring)?;
            slots.push(slot);
            recovery
        }
        Change { name, new, .. } => {
            let name = name
                .clone()
                .map_or_else(|| new.key_to_change(&slots, own), Ok)?;
            let place = place(&slots, &name).ok_or_else(|| unknown(&name))?;
            let (slot, recovery) = new.slot(&name, &slots, &ring)?;
            slots[place] = slot;
            keyed.warn_of_absent_drives().map(|()| recovery)?
        }
        Remove { name, .. } => {
            slots.remove(place(&slots, name).ok_or_else(|| unknown(name))?);
            if slots.is_empty() {
                return refused("that is the pool's last key; first add another");
            }
            keyed.warn_of_absent_drives().map(|()| None)?
        }
        Rotate { keep_key_file, .. } => {
            ring = ring.rotated();
            let kept = keep_key_file.iter().map(|path| read_file(path));
            let secrets: Vec<Secret> = kept
                .chain(flags.key.given().transpose())
                .collect::<Result<_>>()?;
            rewrap(&mut slots, &secrets, &ring)?
        }
    };
    let target = keyed.target.with_key(flags.key.clone());
    let mut status = put_keys(&target, new_keys(serial, &ring, &slots)?, recovery.as_ref())?;
    if let Rotate { .. } = args.command {
        status = target.run(&Job::Reseal)?;
    }
    print(&pool.format, status, "")
}

impl NewSecret {
    /// It is the one that was given, if that is of the same kind. Whoever gives a recovery key for a
    /// new passphrase has forgotten the old one.
    fn key_to_change(&self, slots: &[Slot], given: String) -> Result<String> {
        let alike = slots
            .iter()
            .filter(|it| (it.kind == SlotKind::Recovery) == self.recovery);
        match Vec::from_iter(alike.map(|it| &it.name))[..] {
            ref names if names.contains(&&given) => Ok(given),
            [only] => Ok(only.clone()),
            _ => refused("say with --name which key is to change; `mendfs key list` names them"),
        }
    }

    /// Also gives the secret, if that is a recovery key.
    fn slot(&self, name: &str, slots: &[Slot], ring: &Keyring) -> Result<(Slot, Option<Secret>)> {
        let secret = match &self.new_key_file {
            _ if self.recovery => Secret::new_recovery_key(),
            Some(path) => read_file(path)?,
            None => ask_for_new()?,
        };
        if let Some(twin) = slots
            .iter()
            .find(|it| it.name != name && it.open(&secret).is_some())
        {
            return refused(format!(
                "that secret is the key '{}' already; choose another",
                twin.name
            ));
        }
        Ok((
            slot(name, &secret, self.recovery, ring)?,
            self.recovery.then_some(secret),
        ))
    }
}

/// Makes the slots anew for another master key, and drops those whose secret nobody gives. Returns
/// the new recovery key, if it had to make one.
fn rewrap(slots: &mut Vec<Slot>, secrets: &[Secret], ring: &Keyring) -> Result<Option<Secret>> {
    let (mut recovery, mut unused): (Option<Secret>, Vec<&Secret>) =
        (None, secrets.iter().collect());
    for old in std::mem::take(slots) {
        let is_recovery = old.kind == SlotKind::Recovery;
        let mut secret = secrets.iter().find(|it| old.open(it).is_some()).cloned();
        while secret.is_none() && old.kind == SlotKind::Passphrase && has_terminal() {
            match ask(&format!(
                "Passphrase of key '{}', or nothing to drop it",
                old.name
            ))? {
                typed if typed.expose().is_empty() => break,
                typed => secret = old.open(&typed).map(|_| typed),
            }
        }
        unused.retain(|it| Some(*it) != secret.as_ref());
        if secret.is_none() && is_recovery && recovery.is_none() {
            secret = Some(recovery.insert(Secret::new_recovery_key()).clone());
        }
        match secret {
            Some(secret) => slots.push(slot(&old.name, &secret, is_recovery, ring)?),
            None => log::warn!(
                "the key '{}' is dropped, as its secret wasn't given",
                old.name
            ),
        }
    }
    if !unused.is_empty() {
        return refused(
            "a file given with --keep-key-file is none of the pool's keys, and nothing was changed",
        );
    }
    Ok(recovery)
}
