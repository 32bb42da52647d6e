//! `mendfs set`.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::ValueHint;

use super::detach::Detach;
use super::exit::{DONE, Exit, USAGE, fail};
use super::names;
use super::output::{Format, defuse};
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::Result;
use crate::pool::SettingsChange;
use crate::upkeep::{Job, SettingsReport};

const KEYS: [&str; 5] = ["name", "redundancy", "policy", "compression", "snapshots"];

/// Show or change a pool's settings
///
/// Name the pool, and then any number of KEY=VALUE. Either all are changed or none. With none, it
/// prints the settings.
///
/// name is what commands and fstab take in place of the drives.
///
/// redundancy is how many drives may be lost, from 0 to 3. All data is re-encoded, while the pool
/// stays in use. It needs every drive, and is refused if the data won't fit. It is safe to
/// interrupt: a second run goes on from there, and so does the next mount after a crash.
///
/// policy is adaptive, paper, l, m or h. The mounted pool re-encodes its data in the background. A
/// policy that the data won't fit is refused.
///
/// compression is lz4, zstd, zstd:LEVEL (1 to 22) or off. It applies to new writes, and any mix
/// can be read.
///
/// snapshots is off, or rules such as hourly:24,daily:30,weekly:8,monthly:12,yearly:3. The mounted
/// pool then takes a snapshot in each period that follows a change, and keeps so many for each
/// rule. It never deletes one that was taken with `mendfs snapshot create`.
#[derive(clap::Args)]
#[command(
    override_usage = "mendfs set [OPTIONS] <POOL>... [KEY=VALUE]...",
    after_help = "\
Examples:
  mendfs set pool/mnt
  mendfs set pool/mnt compression=zstd
  mendfs set pool/mnt redundancy=2 --detach
  mendfs set pool/mnt snapshots=hourly:24,daily:30,monthly:12
  mendfs set pool/d{1..6} policy=h compression=off"
)]
pub struct Args {
    /// The pool's name, its mountpoint or its drives; then the settings
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    words: Vec<OsString>,
    #[command(flatten)]
    detach: Detach,
    #[command(flatten)]
    format: Format,
}

/// The key and the value, unless the word is a path.
fn as_pair(word: &OsString) -> Option<(&str, &str)> {
    let (key, value) = word.to_str()?.split_once('=')?;
    (!key.contains('/') && !Path::new(word).is_dir()).then_some((key.trim(), value))
}

fn assign<T: FromStr<Err: Display>>(
    slot: &mut Option<T>,
    key: &str,
    value: &str,
) -> Result<(), String> {
    match slot.replace(value.parse().map_err(|why: T::Err| why.to_string())?) {
        Some(_) => Err(format!("{key} is given twice")),
        None => Ok(()),
    }
}

fn parse(words: &[OsString]) -> Result<(Vec<PathBuf>, SettingsChange), String> {
    let (mut paths, mut change): (Vec<PathBuf>, SettingsChange) = Default::default();
    for word in words {
        match as_pair(word) {
            Some((key @ "name", value)) => assign(&mut change.name, key, value)?,
            Some((key @ "redundancy", value)) => assign(&mut change.redundancy, key, value)?,
            Some((key @ "policy", value)) => assign(&mut change.policy, key, value)?,
            Some((key @ "compression", value)) => assign(&mut change.compression, key, value)?,
            Some((key @ "snapshots", value)) => assign(&mut change.snapshots, key, value)?,
            Some((key, _)) => {
                return Err(format!(
                    "{key:?} is not a setting; use one of {}",
                    KEYS.join(", ")
                ));
            }
            None if KEYS.iter().any(|key| word == key) && !Path::new(word).is_dir() => {
                return Err(format!("write {}=VALUE, with no spaces", word.display()));
            }
            None if change != SettingsChange::default()
                && !paths.is_empty()
                && !Path::new(word).is_dir() =>
            {
                return Err(format!(
                    "{:?} follows a setting, and isn't KEY=VALUE; join a schedule's rules with commas, and no spaces",
                    word.display().to_string()
                ));
            }
            None => paths.push(word.into()),
        }
    }
    if paths.is_empty() {
        Err("name the pool, its mountpoint, or its drives".into())
    } else {
        Ok((paths, change))
    }
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let (paths, change) = match parse(&args.words) {
        Ok(parsed) => parsed,
        Err(why) => {
            return Ok(fail(
                &format!("{}; see `mendfs set --help`", defuse(&why)),
                USAGE,
            ));
        }
    };
    let target = Target::find(&paths, state_dir)?;
    let exit = if change.redundancy.is_some() {
        args.detach
            .run(&target, &Job::Set(change), &args.format, attend)?
    } else {
        attend(&target, &Job::Set(change), &args.format)?
    };
    if let Some(name) = change.name {
        names::warn_if_shared(name, &state_dir.path()?);
    }
    Ok(exit)
}

fn attend(target: &Target, job: &Job, format: &Format) -> Result<Exit> {
    let report: SettingsReport = target.run(job)?;
    format.print(&report, || {
        let name = report
            .name
            .map(|name| format!("name={name}\n"))
            .unwrap_or_default();
        format!(
            "{name}redundancy={}\npolicy={}\ncompression={}\nsnapshots={}",
            report.redundancy, report.policy, report.compression, report.snapshots
        )
    })?;
    Ok(DONE)
}
