//! `status` for people.

use std::time::{Duration, SystemTime};

use clap::builder::styling::AnsiColor;

use crate::cli::advice;
use crate::cli::output::{count, defuse, drive_cells, paint, painted_health, percent, table};
use crate::cli::target::Target;
use crate::error::shown;
use crate::meta::Role;
use crate::pool::{DriveStatus, Health, JobStatus, Status};
use crate::units::{format_duration, format_size};
use crate::upkeep::Advice;

const BAR_CELLS: u64 = 30;

pub fn page(status: &Status, advice: &Advice, target: &Target) -> String {
    let rows: Vec<_> = status.drives.iter().map(drive_row).collect();
    let headings = [
        ">drive",
        "state",
        ">used",
        ">capacity",
        ">full",
        "path",
        "notes",
    ];
    let mut text = format!("{}\n\n", headline(status, advice, target));
    text += &table(headings, &rows);
    text += "\n";
    for (label, fact) in facts(status) {
        text += &format!("  {label:<8}{fact}\n");
    }
    text += &advice::problems(&status.drives);
    text += &advice::waiting(status);
    text += &advice::low_space(status, advice);
    for warning in &status.warnings {
        text += &format!("\n{warning}\n");
    }
    text + &advice::next_step(target, advice, &status.drives)
}

fn headline(status: &Status, advice: &Advice, target: &Target) -> String {
    let name = status
        .name
        .map(|name| format!(" {name}"))
        .unwrap_or_default();
    let pool = match target {
        Target::Mounted(mount) => format!("The pool{name} at {}", shown(&mount.path)),
        Target::Drives { .. } => format!("The pool{name}"),
    };
    let outlook = match (status.health, status.tolerates) {
        (Health::Healthy, _) => "Any two drives may be lost.".to_owned(),
        _ if status.lost_blocks > 0 => {
            let unless = if status.drives.iter().any(DriveStatus::is_down) {
                ", unless a lost drive comes back"
            } else {
                ""
            };
            format!(
                "Beyond repair: {}{unless}.",
                count(status.lost_blocks, "block")
            )
        }
        _ if !advice.can_rebuild => "Too few drives are left to rebuild the rest.".to_owned(),
        (_, more) if more == advice.redundancy.losses() => {
            "It is protected: any two more drives may be lost.".to_owned()
        }
        (_, 0) => "Losing one more drive may lose data.".to_owned(),
        _ if status.damaged_blocks > 0 => {
            format!("To be mended: {}.", count(status.damaged_blocks, "block"))
        }
        _ => "No data is lost.".to_owned(),
    };
    let mut text = format!("{pool} is {}. {outlook}", painted_health(status.health));
    for disk in &status.shared_disks {
        let ids: Vec<String> = disk.drives.iter().map(ToString::to_string).collect();
        let cost = match disk.tolerates {
            None => "is more than the pool can survive".to_owned(),
            Some(0) => "would leave no redundancy".to_owned(),
            Some(more) => format!(
                "would leave redundancy for {}",
                count(more as u64, "more drive")
            ),
        };
        text += &format!(
            "\nDrives {} share a disk, and losing that disk {cost}.",
            ids.join(", ")
        );
    }
    if let Some(why) = &status.read_only {
        text += &format!("\nIt is read-only: {}.", defuse(why));
    }
    text
}

fn drive_row(drive: &DriveStatus) -> [String; 7] {
    let [id, state, used, capacity, full, path] = drive_cells(drive);
    [
        id,
        state,
        used,
        capacity,
        full,
        path,
        notes(drive).join(", "),
    ]
}

fn notes(drive: &DriveStatus) -> Vec<String> {
    let flags = [
        (drive.role == Role::Cache, "cache"),
        (drive.role == Role::P, "parity P"),
        (drive.role == Role::Q, "parity Q"),
        (drive.holds_metadata, "metadata"),
        (drive.asleep, "asleep"),
        (drive.protected, "protected"),
    ];
    let counts = [
        (drive.read_errors, "read error"),
        (drive.write_errors, "write error"),
        (drive.checksum_errors, "checksum error"),
        (drive.spin_ups, "spin-up"),
    ];
    let flags = flags.into_iter().filter(|(is_set, _)| *is_set);
    let counts = counts.into_iter().filter(|(number, _)| *number > 0);
    let mut notes: Vec<String> = flags.map(|(_, note)| note.to_owned()).collect();
    notes.extend(counts.map(|(number, noun)| count(number, noun)));
    if drive.unfilled_bytes > 0 {
        notes.push(format!("{} to fill in", format_size(drive.unfilled_bytes)));
    }
    if drive.seconds_asleep > 0 {
        let slept = format_duration(Duration::from_secs(drive.seconds_asleep));
        notes.push(format!("slept {slept}"));
    }
    notes
}

fn facts(status: &Status) -> Vec<(&'static str, String)> {
    let size = format_size;
    let files = count(status.files, "file");
    let mut data = format!("{} in {files}", size(status.logical_bytes));
    if status.compressed_bytes > 0 {
        let stored_bytes =
            (status.compressed_bytes + status.pending_bytes).saturating_sub(status.snapshot_bytes);
        data += &format!(", compressed to {}", size(stored_bytes));
    }
    let space = format!(
        "{} available; {} used on the drives, with redundancy",
        size(status.available_bytes),
        size(status.raw_bytes),
    );
    let mut facts = vec![("Data", data), ("Space", space)];
    if status.snapshots > 0 {
        let held = format!(
            "{} in {}",
            size(status.snapshot_bytes),
            count(status.snapshots, "snapshot")
        );
        facts.push(("Held", held));
    }
    let modes = [status.modes.l, status.modes.m, status.modes.h];
    if modes != [0; 3] {
        let [l, m, h] = modes.map(size);
        let mut text = format!("[{}] L {l}, M {m}, H {h}", bar(modes));
        if status.unraised_bytes > 0 {
            text += &format!("; upkeep has {} left to raise", size(status.unraised_bytes));
        }
        facts.push(("Modes", text));
        let repair = format!(
            "rebuilding a drive would read about {}; RAID-6 would read {}",
            size(status.repair_read_bytes),
            size(status.raid6_read_bytes),
        );
        facts.push(("Repair", repair));
    }
    let parity = if status.dedicated_parity {
        "dedicated"
    } else {
        "rotating"
    };
    let layout = format!(
        "width {}, policy {}, code {}, {parity} parity, compression {}",
        status.width, status.policy, status.code, status.compression
    );
    facts.push(("Layout", layout));
    let tolerates = count(status.tolerates as u64, "more drive");
    facts.push(("Safety", format!("tolerates the loss of {tolerates}")));
    if status.patch_bytes > 0 {
        let mut patches = format!("{} stand in for lost columns", size(status.patch_bytes));
        if status.unfilled_bytes > 0 {
            patches += &format!(
                "; upkeep has {} left to fill in",
                size(status.unfilled_bytes)
            );
        }
        facts.push(("Patches", patches));
    }
    facts.extend(status.job.as_ref().map(|job| ("Job", progress(job))));
    facts.push(("Scrub", last_scrub(status.last_scrub)));
    facts.push(("Id", defuse(&status.pool)));
    facts
}

fn progress(job: &JobStatus) -> String {
    let mut text = defuse(&format!("{}, {}", job.kind, job.phase));
    if job.total_bytes > 0 {
        let [done, total] = [job.done_bytes, job.total_bytes].map(format_size);
        text += &format!(
            ": {done} of {total} ({})",
            percent(job.done_bytes, job.total_bytes)
        );
    }
    if let Some(seconds) = job.seconds_left {
        text += &format!(", {} left", format_duration(Duration::from_secs(seconds)));
    }
    text
}

fn last_scrub(seconds_since_1970: Option<u64>) -> String {
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs();
    seconds_since_1970.map_or("none is on record".to_owned(), |then| {
        let age = Duration::from_secs(now.saturating_sub(then));
        format!(
            "everything has been read in the last {}",
            format_duration(age)
        )
    })
}

fn bar(bytes: [u64; 3]) -> String {
    let looks = [
        ("L", AnsiColor::Green),
        ("M", AnsiColor::Cyan),
        ("H", AnsiColor::Blue),
    ];
    cells(bytes)
        .into_iter()
        .zip(looks)
        .map(|(cells, (letter, colour))| paint(&letter.repeat(cells as usize), colour))
        .collect()
}

/// Shares out the bar. A mode in use gets a cell, however little it holds.
fn cells(bytes: [u64; 3]) -> [u64; 3] {
    let total: f64 = bytes.iter().map(|bytes| *bytes as f64).sum();
    let mut cells = bytes.map(|bytes| {
        let share = (bytes as f64 / total * BAR_CELLS as f64).round() as u64;
        share.max(u64::from(bytes > 0))
    });
    let given: u64 = cells.iter().sum();
    if let Some(largest) = cells.iter_mut().max() {
        *largest = *largest + BAR_CELLS - given;
    }
    cells
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bar_is_always_full_and_shows_every_mode_in_use() {
        assert_eq!(cells([5, 0, 0]), [30, 0, 0]);
        assert_eq!(cells([3, 2, 1]), [15, 10, 5]);
        assert_eq!(cells([1, u64::MAX, 1]), [1, 28, 1]);
    }
}
