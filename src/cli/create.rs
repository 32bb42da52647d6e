//! `mendfs create`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{ValueEnum, ValueHint};
use serde_json::json;

use super::exit::{DONE, Exit};
use super::key::{first_keys, show_recovery_key};
use super::output::{Format, count, may_be_lost, quote_all};
use super::secret::KeySource;
use super::state_dir::StateDir;
use super::system_disk::SystemDisk;
use super::{names, target};
use crate::coding::{Code, Compression, Redundancy};
use crate::drive::{Drive, PoolName, check_off_system_disk, filesystem_of};
use crate::error::{Error, Result};
use crate::host::Host;
use crate::layout::policy::Policy;
use crate::layout::width::Width;
use crate::meta::registry::Registry;
use crate::pool::{self, CreateOptions, Created};
use crate::seal::Cipher;
use crate::units::{format_size, json_path, parse_sizes};

/// Unused space is worth a mention from one part in so many of the drives.
const UNUSED_PARTS: u64 = 200;

/// Make a pool from empty directories, one per drive
///
/// Directories that don't exist are made. One that holds anything but lost+found is refused, and
/// then nothing is changed.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs create --name tank /mnt/disk{1..6}/pool
  mendfs create --name tank /mnt/disk{1,2}/pool
  mendfs create --name backup --redundancy 0 /mnt/usb/pool
  mendfs create --capacity 500M --policy h trial/d{1..6}")]
pub struct Args {
    /// One directory on each drive
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    dirs: Vec<PathBuf>,
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    system_disk: SystemDisk,
    #[command(flatten)]
    format: Format,
}

/// The flags that `create` and `mount --create` share.
#[derive(clap::Args, Default)]
#[group(id = "shape")]
pub struct Shape {
    /// A name that commands and fstab take in place of the drives
    #[arg(long)]
    name: Option<PoolName>,
    /// How many drives may be lost, from 0 to 3 [default: 2, or 1 with two or three drives]
    #[arg(long, value_name = "N")]
    redundancy: Option<Redundancy>,
    /// Drives that each block is coded across: a number up to 32, or auto for all that have room, up
    /// to 8 [default: auto]
    #[arg(long, value_name = "K")]
    width: Option<Width>,
    /// Most bytes to use in each directory, metadata included: one size for all, or one each
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| parse_sizes(text).map(Sizes))]
    capacity: Vec<Sizes>,
    /// How blocks get their mode: adaptive (by free space), paper (by pair matching), or always l,
    /// m or h [default: adaptive]
    #[arg(long)]
    policy: Option<Policy>,
    /// How data is compressed: lz4, zstd, zstd:LEVEL (1 to 22) or off [default: lz4]
    #[arg(long, value_name = "KIND")]
    compression: Option<Compression>,
    /// The code of Mode-H: rs (Reed-Solomon) or rdp (row-diagonal parity) [default: rs]
    #[arg(long)]
    code: Option<Code>,
    /// Whether parity moves from drive to drive, or stays on the last two [default: rotating]
    #[arg(long, ignore_case = true)]
    parity: Option<Parity>,
    /// Encrypt the pool, with aes or chacha [default: aes if the processor has it]
    #[arg(long, value_name = "CIPHER", num_args = 0..=1, require_equals = true, ignore_case = true)]
    encrypt: Option<Option<Cipher>>,
    /// A directory on an always-on cache drive, which lets the others sleep; may be repeated
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub cache: Vec<PathBuf>,
}

#[derive(Clone)]
struct Sizes(Vec<u64>);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Parity {
    Rotating,
    Dedicated,
}

impl Shape {
    pub fn create(
        &self,
        dirs: &[PathBuf],
        (state_dir, key): (&Path, &KeySource),
        allow_system_disk: bool,
    ) -> Result<Created> {
        if self.encrypt.is_none() && key.given()?.is_some() {
            return Err(Error::Refused(
                "a key was given; add --encrypt, or leave the key out".into(),
            ));
        }
        let first = self
            .encrypt
            .map(|cipher| first_keys(cipher, false, key))
            .transpose()?;
        let options = CreateOptions {
            keys: first.as_ref().map(|(keys, _)| keys.clone()),
            name: self.name,
            redundancy: self.redundancy,
            width: self.width,
            capacities: self
                .capacity
                .iter()
                .flat_map(|sizes| sizes.0.clone())
                .collect(),
            policy: self.policy.unwrap_or_default(),
            code: self.code.unwrap_or(Code::Rs),
            dedicated_parity: self.parity == Some(Parity::Dedicated),
            compression: self.compression.unwrap_or_default(),
        };
        let (drives, caches) = (target::drives(dirs), target::drives(&self.cache));
        if !allow_system_disk {
            check_none_is_alone_on_system_disk(&[&drives[..], &caches].concat(), state_dir)?;
        }
        let created = pool::create(&drives, &caches, &options, &Host::default())?;
        first
            .iter()
            .for_each(|(_, recovery)| show_recovery_key(recovery));
        if let Err(error) = Registry::in_dir(state_dir).save(&created.known) {
            log::warn!("{error}; this machine won't remember where the drives are");
        }
        self.name
            .into_iter()
            .for_each(|name| names::warn_if_shared(name, state_dir));
        Ok(created)
    }

    fn space(&self, created: &Created) -> String {
        let [total, drives, unused] = [
            created.total_bytes,
            created.drive_bytes,
            created.unused_bytes,
        ]
        .map(format_size);
        let width = if created.has_auto_width {
            String::new()
        } else {
            format!(" at width {}", created.width)
        };
        let mut text = format!(
            "It holds {total} before compression, on {drives} of drives{width}. {}\n",
            may_be_lost(created.redundancy)
        );
        if self.redundancy.is_none() && created.redundancy < Redundancy::TWO {
            text += "That is the default for so few drives. To raise it later, add a drive with --redundancy 2.\n";
        }
        if created.unused_bytes > created.drive_bytes / UNUSED_PARTS {
            let why = match self.parity {
                Some(Parity::Dedicated) => {
                    "each block needs room on both parity drives, and on others to make up the width"
                }
                _ if created.has_auto_width => {
                    "the larger drives have room that too few others can match"
                }
                _ => {
                    "each block needs room on as many drives as the width, and the smaller ones fill first"
                }
            };
            text +=
                &format!("{unused} of the drives stays unused until others are added: {why}.\n");
        }
        if let Some((width, gained_bytes)) = created.better_width {
            let width = match width {
                Width::Auto => "auto".to_owned(),
                Width::Fixed(width) => width.to_string(),
            };
            text += &format!(
                "At width {width} it would hold about {} more.\n",
                format_size(gained_bytes)
            );
        }
        text
    }
}

fn check_none_is_alone_on_system_disk(drives: &[Arc<dyn Drive>], state_dir: &Path) -> Result<()> {
    let host = Host::default();
    let filesystems: Vec<Option<u64>> = drives.iter().map(|it| filesystem_of(it, &host)).collect();
    for (index, drive) in drives.iter().enumerate() {
        let others = filesystems[..index].iter().chain(&filesystems[index + 1..]);
        let others: Vec<u64> = others.flatten().copied().collect();
        // With no other, the count of drives is what is wrong.
        if !others.is_empty() {
            check_off_system_disk(drive, &others, Some(state_dir), &host)?;
        }
    }
    Ok(())
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let key = &state_dir.key;
    let (all, state_dir) = (
        [&args.dirs[..], &args.shape.cache].concat(),
        state_dir.path()?,
    );
    target::check_state_dir(&all, &state_dir)?;
    let created = args
        .shape
        .create(&args.dirs, (&state_dir, key), args.system_disk.is_allowed)?;
    let (pool, name) = (created.known.id.to_string(), created.known.name);
    let report = json!({
        "pool": pool,
        "name": name,
        "paths": all.iter().map(json_path::encode).collect::<Vec<String>>(),
        "redundancy": created.redundancy,
        "width": created.width,
        "auto_width": created.has_auto_width,
        "total_bytes": created.total_bytes,
        "unused_bytes": created.unused_bytes,
    });
    args.format.print(&report, || {
        let finds_it = |name: &String| {
            names::find(Path::new(name), &state_dir).is_ok_and(|found| found.is_some())
        };
        let name = name.map(String::from);
        format!(
            "Made pool {} on {}.\n{}\nNext, mount it:\n  mendfs mount {} MOUNTPOINT",
            name.as_ref().unwrap_or(&pool),
            count(all.len() as u64, "drive"),
            args.shape.space(&created),
            name.clone()
                .filter(finds_it)
                .unwrap_or_else(|| quote_all(&all)),
        )
    })?;
    Ok(DONE)
}
