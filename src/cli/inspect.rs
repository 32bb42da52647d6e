//! `mendfs inspect`.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use clap::ValueHint;

use super::exit::{DONE, Exit};
use super::output::{Format, count, percent, stored_as, table};
use super::target::Target;
use crate::coding::Mode;
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::mounts::Mount;
use crate::ids::{BlockId, Ino};
use crate::units::format_size;
use crate::upkeep::{BlockReport, FileReport, Job};

/// Show a file's blocks, with their modes, compression and drives
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs inspect pool/mnt/photos/cat.jpg")]
pub struct Args {
    /// A file in a mounted pool
    #[arg(value_hint = ValueHint::FilePath)]
    path: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<Exit> {
    let name = shown(&args.path);
    let refuse = |why: &str| Error::Refused(format!("{name} {why}; name a file in a mounted pool"));
    let mount = Mount::around(&args.path)?.ok_or_else(|| refuse("is not in a pool"))?;
    if mount.is_dead() {
        return Err(mount.dead_error());
    }
    let file = args.path.metadata().map_err(Error::at(&args.path))?;
    if !file.is_file() {
        return Err(refuse("is not a regular file"));
    }
    let ino = Ino(file.ino());
    let (earlier, mut report): (Vec<BlockReport>, FileReport) =
        Target::Mounted(mount).run_in_parts(&Job::Inspect { ino })?;
    report.blocks.splice(..0, earlier);
    args.format.print(&report, || text(&name, &report))?;
    Ok(DONE)
}

fn text(name: &str, report: &FileReport) -> String {
    let mut text = format!("{name}: {}", format_size(report.size_bytes));
    if report.inline_bytes > 0 {
        text += &format!(
            ", {} kept in the metadata",
            format_size(report.inline_bytes)
        );
    }
    if report.blocks.is_empty() {
        return text + ", in no block";
    }
    let rows: Vec<_> = report.blocks.iter().map(block_row).collect();
    // A file that was written out of order comes back to the same block in many rows.
    let blocks: BTreeSet<BlockId> = report.blocks.iter().map(|block| block.id).collect();
    let headings = [
        ">offset",
        ">block",
        "stored as",
        ">data",
        ">compressed",
        "drives",
    ];
    format!(
        "{text}, compressed to {} ({}) in {}\n\n{}",
        format_size(report.stored_bytes),
        percent(report.stored_bytes, report.size_bytes),
        count(blocks.len() as u64, "block"),
        table(headings, &rows)
    )
}

fn block_row(block: &BlockReport) -> [String; 6] {
    let drives: Vec<String> = block.drives.iter().map(ToString::to_string).collect();
    [
        block.file_offset.to_string(),
        block.id.to_string(),
        match block.mode {
            Mode::H if block.width == block.redundancy.copies() => {
                format!("{} (H)", stored_as(Mode::L, block.redundancy))
            }
            Mode::H => format!(
                "{} (H, {})",
                stored_as(Mode::H, block.redundancy),
                block.code
            ),
            mode => format!("{} ({mode})", stored_as(mode, block.redundancy)),
        },
        format_size(block.logical_bytes),
        format_size(block.stored_bytes),
        drives.join(" "),
    ]
}
