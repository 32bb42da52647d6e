//! The report that `fsck`, `repair` and `scrub` share.

use std::os::unix::ffi::OsStrExt;

use super::exit::{Exit, exit_for};
use super::output::{Format, count, defuse, painted_health, painted_state, protected, table};
use super::target::Target;
use super::{advice, retired};
use crate::error::Result;
use crate::pool::DriveStatus;
use crate::units::{escape, format_size};
use crate::upkeep::{Advice, Advised, CheckReport, DriveReport, Job, Remedy, Retired};

/// Does a job that checks the pool, and prints what it found.
pub fn run(target: &Target, job: &Job, format: &Format) -> Result<Exit> {
    let (Advised::<CheckReport> { mut report, advice }, retired) = retired::run(target, job)?;
    // It is for the text alone: scripts have the width from `status`.
    let narrowed_to = report.narrowed_to.take();
    let has_mended = !matches!(job, Job::Fsck | Job::FsckMounted);
    let mut json = serde_json::json!(report);
    if report.locked_lost_blocks.is_some() {
        json["lost_files"].take();
    }
    format.print(&json, || {
        text(&report, &advice, narrowed_to, &retired, target, has_mended)
    })?;
    Ok(exit_for(report.health))
}

fn text(
    report: &CheckReport,
    advice: &Advice,
    narrowed_to: Option<usize>,
    retired: &[Retired],
    target: &Target,
    has_mended: bool,
) -> String {
    let rows: Vec<_> = report.drives.iter().map(drive_row).collect();
    let mut text = table([">drive", "state", ">used", "path", "found"], &rows);
    text += "\n";
    let column_bytes = report.rebuilt_bytes.saturating_sub(report.patch_bytes);
    if column_bytes > 0 {
        text += &format!("Rebuilt {} of a drive's data. ", format_size(column_bytes));
    }
    if report.patch_bytes > 0 {
        text += &format!(
            "Made {} of patches, which are stand-ins for lost data that make the pool safe sooner.\n",
            format_size(report.patch_bytes)
        );
    }
    text += &format!("Read {}", format_size(report.bytes_read));
    if has_mended {
        text += &format!(" and wrote {}", format_size(report.bytes_written));
    }
    text += &format!(". Found {}", count(report.damaged_symbols, "damaged piece"));
    text += " of stored data";
    if has_mended {
        text += &format!(", and mended {}", report.mended_symbols);
    }
    text += ".\n";
    if report.earlier_bytes > 0 {
        text += &format!(
            "It went on from an interrupted scrub, and left out the {} that this had read.\n",
            format_size(report.earlier_bytes)
        );
    }
    if report.unfilled_bytes > 0 {
        text += &format!(
            "{} is still to be filled in, which the mounted pool does by itself. Patches keep it safe meanwhile.\n",
            format_size(report.unfilled_bytes)
        );
    }
    if let Some(width) = narrowed_to {
        text += &format!(
            "Too few drives were left for the pool's width, so it was narrowed to {width}: each block\n\
             now lies on that many drives.\n\
             After adding a drive, `mendfs rebalance --width auto` widens it again.\n"
        );
    }
    text += &retired::text(retired, !report.lost_files.is_empty());
    let problems = report.metadata_problems.iter();
    text += &list("Problems in the metadata", problems.map(|p| defuse(p)));
    let lost = report.lost_files.iter().map(|path| escape(path.as_bytes()));
    let drives: Vec<DriveStatus> = report.drives.iter().map(|d| d.status.clone()).collect();
    let heading = if drives.iter().any(DriveStatus::is_down) {
        "Files with parts beyond repair, unless a lost drive comes back"
    } else {
        "Files with parts beyond repair"
    };
    text += &list(heading, lost);
    text += &advice::problems(&drives);
    text += &format!("\nThe pool is {}.", painted_health(report.health));
    if let Some(blocks @ 1..) = report.locked_lost_blocks {
        text += &format!(
            " It has {} beyond repair, whose files only its key can name.",
            count(blocks, "block")
        );
    } else if report.lost_files.is_empty() && report.metadata_problems.is_empty() {
        text += if advice.remedies.contains(&Remedy::Rescue) {
            " The files that these drives know of can be read, but newer ones may be lost."
        } else {
            " No file is lost."
        };
    }
    if report.tolerates == Some(advice.redundancy.losses())
        && advice.redundancy.survives(1)
        && drives.iter().any(DriveStatus::is_down)
    {
        text += &format!(" {}", protected(advice.redundancy));
    }
    if report.locked_lost_blocks > Some(0) && !drives.iter().any(DriveStatus::lacks_data) {
        let command = format!(
            "mendfs repair {} --key-command systemd-ask-password",
            target.words()
        );
        return format!(
            "{text}\n\nNext, give the key in this way or with --key-file, to rescue what can be:\n  {command}"
        );
    }
    if has_mended && !report.lost_files.is_empty() && !drives.iter().any(DriveStatus::lacks_data) {
        return text + "\n" + &advice::restore_files(target, &report.lost_files);
    }
    text + "\n" + &advice::next_step(target, advice, &drives)
}

fn drive_row(drive: &DriveReport) -> [String; 5] {
    let mut found = Vec::new();
    if drive.damaged_symbols > 0 {
        found.push(count(drive.damaged_symbols, "damaged piece"));
    }
    if drive.damaged_metadata {
        found.push("damaged metadata".to_owned());
    }
    [
        drive.status.id.to_string(),
        painted_state(drive.status.state),
        format_size(drive.status.used_bytes),
        escape(drive.status.path.as_bytes()),
        found.join(", "),
    ]
}

fn list(heading: &str, items: impl ExactSizeIterator<Item = String>) -> String {
    match items.len() {
        0 => String::new(),
        total => {
            let lines: String = items.map(|item| format!("  {item}\n")).collect();
            format!("\n{heading} ({total}):\n{lines}")
        }
    }
}
