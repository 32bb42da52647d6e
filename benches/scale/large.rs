//! Writing, checking and repairing one large file in Mode-H.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use mendfs::pool::Status;

use crate::mount::{Scratch, output, watch};
use crate::support::{Noise, Result};
use crate::{Figure, figure};

/// Returns once it is durable.
pub fn write_file(path: &Path, mib: u64) -> Result<()> {
    let (mut file, noise) = (File::create_new(path)?, Noise::new());
    (0..mib).try_for_each(|index| file.write_all(&noise.chunk(index)))?;
    Ok(file.sync_all()?)
}

pub fn measure(dir: &Path, mib: u64) -> Result<Vec<Figure>> {
    let mut scratch = Scratch::create(dir, "h")?;
    let write = scratch.time_mounted(|top| write_file(&top.join("large"), mib))?;

    let status = output(scratch.on_drives("status").arg("--json"))?;
    let status: Status = serde_json::from_slice(&status)?;
    let metadata_share = status.metadata_bytes as f64 / status.logical_bytes as f64;

    let (fsck, fsck_mib) = watch(&mut scratch.on_drives("fsck"))?;
    let lost = &scratch.drives[0];
    fs::remove_dir_all(lost)?;
    let (repair, repair_mib) = watch(scratch.on_drives("repair").arg("--onto").arg(lost))?;

    let gib = mib as f64 / 1024.0;
    Ok(vec![
        figure("write, s per GiB", write / gib),
        figure("fsck, s per GiB", fsck / gib),
        figure("repair, s per GiB", repair / gib),
        figure("daemon's peak, MiB", scratch.peak_mib),
        figure("fsck's peak, MiB", fsck_mib),
        figure("repair's peak, MiB", repair_mib),
        figure("metadata, % of the data", metadata_share * 100.0),
    ])
}
