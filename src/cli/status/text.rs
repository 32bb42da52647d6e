//! `status` for people.

use std::path::Path;
use std::time::{Duration, SystemTime};

use clap::builder::styling::AnsiColor;

use crate::cli::advice;
use crate::cli::output::{
    count, defuse, drive_cells, may_be_lost, paint, painted_health, percent, protected, stored_as,
    table,
};
use crate::cli::progress::plain_phase;
use crate::cli::target::Target;
use crate::coding::Mode;
use crate::drive::SmartHealth;
use crate::error::shown;
use crate::fuse::daemon::mounts::Mount;
use crate::layout::schedule::format_time;
use crate::meta::Role;
use crate::pool::{
    DriveState, DriveStatus, Health, JobStatus, PeerStatus, PoolRole, SpareStatus, Status,
};
use crate::units::{format_duration, format_size};
use crate::upkeep::{Advice, Advised};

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
        "disk",
        "serial",
        "SMART",
        "notes",
    ];
    let health = painted_health(status.health);
    let mut text = format!("{}\n\n", headline(status, advice, target, &health));
    text += &table(headings, &rows);
    text += "\n";
    for (label, fact) in facts(status) {
        text += &format!("  {label:<8}{fact}\n");
    }
    text + &troubles(status, advice, target)
}

/// What the owner is sent. It must do without the rest of the page.
pub fn message(Advised { report, advice }: &Advised<Status>, mount: &Mount) -> String {
    let target = Target::Mounted(mount.clone());
    let mut text = headline(report, advice, &target, &report.health.to_string()) + "\n";
    // `troubles` names the drives whose disks are known.
    let unnamed = report
        .drives
        .iter()
        .filter(|it| it.lacks_data() && !(it.is_down() && it.disk.describe().is_some()));
    for drive in unnamed {
        text += &format!(
            "\nDrive {} ({}) is {}.\n",
            drive.id,
            shown(Path::new(&drive.path)),
            drive.state
        );
    }
    text.extend(
        report
            .job
            .as_ref()
            .map(|job| format!("\nThe pool is at work: {}.\n", progress(job))),
    );
    text + &troubles(report, advice, &target)
        + &format!(
            "\nFor the whole picture:\n  mendfs status {}\n",
            target.words()
        )
}

fn troubles(status: &Status, advice: &Advice, target: &Target) -> String {
    let warnings = status
        .warnings
        .iter()
        .map(|it| format!("\n{}\n", defuse(it)));
    advice::problems(&status.drives)
        + &advice::waiting(status)
        + &warnings.collect::<String>()
        + &advice::next_step(target, advice, &status.drives)
}

fn headline(status: &Status, advice: &Advice, target: &Target, health: &str) -> String {
    let name = status
        .name
        .map(|name| format!(" {name}"))
        .unwrap_or_default();
    let pool = match target {
        Target::Mounted(mount) => format!("The pool{name} at {}", shown(&mount.path)),
        Target::Drives { .. } => format!("The pool{name}"),
    };
    let outlook = match (status.health, status.tolerates) {
        (Health::Healthy, _) => may_be_lost(status.redundancy),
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
        (_, more @ 1..) if more == advice.redundancy.losses() => protected(advice.redundancy),
        (_, 0) => "Losing one more drive may lose data.".to_owned(),
        _ if status.damaged_blocks > 0 => {
            format!("To be mended: {}.", count(status.damaged_blocks, "block"))
        }
        _ => "No data is lost.".to_owned(),
    };
    let mut text = format!("{pool} is {health}. {outlook}");
    if let Some(why) = &status.read_only {
        text += &format!("\nIt is read-only: {}.", defuse(why));
    }
    text
}

fn drive_row(drive: &DriveStatus) -> [String; 10] {
    let [id, state, used, capacity, full, path] = drive_cells(drive);
    // A lost drive's device name may be another disk's by now.
    let device = drive
        .disk
        .device
        .as_deref()
        .filter(|_| drive.state != DriveState::Lost);
    let disk = Vec::from_iter(device.into_iter().chain(drive.disk.model.as_deref())).join(" ");
    let health = drive.smart.map(|health| match health {
        SmartHealth::Ok => "ok".to_owned(),
        SmartHealth::Warning => paint("warning", AnsiColor::Yellow),
        SmartHealth::Failing => paint("failing", AnsiColor::Red),
    });
    let celsius = drive.temperature_celsius.map(|it| format!("{it} C"));
    let smart = Vec::from_iter(health.into_iter().chain(celsius)).join(", ");
    let serial = drive.disk.serial.clone().unwrap_or_default();
    [
        id,
        state,
        used,
        capacity,
        full,
        path,
        disk,
        serial,
        smart,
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
        notes.push(format!(
            "{} still to copy",
            format_size(drive.unfilled_bytes)
        ));
    }
    if drive.seconds_asleep > 0 {
        let slept = format_duration(Duration::from_secs(drive.seconds_asleep));
        notes.push(format!("slept {slept}"));
    }
    notes
}

fn peer(peer: &PeerStatus) -> String {
    let name = peer
        .name
        .map_or_else(|| defuse(&peer.pool), |name| name.to_string());
    match (&peer.snapshot, peer.last_success) {
        (Some(snapshot), Some(time)) => format!(
            "{name} has snapshot {} too; last replicated {}; {} is held for it",
            shown(Path::new(snapshot)),
            format_time(time),
            format_size(peer.held_bytes)
        ),
        _ => format!("{name}; no replication has finished yet"),
    }
}

fn facts(status: &Status) -> Vec<(&'static str, String)> {
    let size = format_size;
    let files = status
        .files
        .map_or("files that are locked".into(), |files| count(files, "file"));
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
    // In a mirror, or with no redundancy, the modes are all alike.
    let has_modes = status.redundancy.survives(1)
        && status
            .widths
            .keys()
            .any(|it| *it != status.redundancy.copies().to_string());
    if modes != [0; 3] && has_modes {
        let [l, m, h] = modes.map(size);
        let [in_l, in_m, in_h] = Mode::ALL.map(|mode| stored_as(mode, status.redundancy));
        // With a redundancy of 1, M is the same as L, and no policy but `m` uses it.
        let middle = (in_m != in_l || modes[1] > 0).then(|| format!("M {m} in {in_m}, "));
        let text = format!(
            "[{}] L {l} in {in_l}, {}H {h} with {in_h}",
            bar(modes),
            middle.unwrap_or_default()
        );
        facts.push(("Modes", text));
        if status.unraised_bytes > 0 {
            facts.push((
                "",
                format!(
                    "{} is safe, and gets extra copies for faster repair when the pool is idle",
                    size(status.unraised_bytes)
                ),
            ));
        }
        let repair = format!(
            "rebuilding a drive would read about {}; {} would read {}",
            size(status.repair_read_bytes),
            if status.redundancy.losses() == 2 {
                "RAID-6"
            } else {
                "parity alone"
            },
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
        "redundancy {}, width {}{}, policy {}, code {}, {parity} parity, compression {}",
        status.redundancy,
        status.width,
        if status.auto_width { " (auto)" } else { "" },
        status.policy,
        status.code,
        status.compression
    );
    facts.push(("Layout", layout));
    if let Some(keys) = &status.encryption {
        let left = keys
            .resealing
            .then(|| format!("; {} is yet to get the newest", size(keys.old_key_bytes)));
        let text = format!(
            "encrypted with {}, under {}",
            keys.cipher,
            count(keys.slots.len() as u64, "key")
        );
        facts.push(("Keys", text + &left.unwrap_or_default()));
    }
    let tolerates = count(status.tolerates as u64, "more drive");
    facts.push(("Safety", format!("tolerates the loss of {tolerates}")));
    if status.redundancy_wanted > status.redundancy {
        facts.push((
            "",
            format!(
                "the redundancy is being raised to {}, and counts once all the data has it",
                status.redundancy_wanted
            ),
        ));
    }
    if status.patch_bytes > 0 {
        let mut text = format!(
            "{} of extra parity keeps the data safe in place of a lost drive's share",
            size(status.patch_bytes)
        );
        if status.unfilled_bytes > 0 {
            text += &format!(
                "; {} is still to be copied to the new drive, in the background",
                size(status.unfilled_bytes)
            );
        }
        facts.push(("Patches", text));
    }
    let spare = |it: &SpareStatus| {
        let state = if it.problem.is_some() {
            "can't be used"
        } else {
            "is ready"
        };
        ("Spare", format!("{} {state}", shown(Path::new(&it.path))))
    };
    facts.extend(status.spares.iter().map(spare));
    if status.role == Some(PoolRole::Replica) {
        facts.push(("Role", "replica".into()));
    }
    facts.extend(status.peers.iter().map(|it| ("Peer", peer(it))));
    facts.extend(status.job.as_ref().map(|job| ("Job", progress(job))));
    facts.push(("Scrub", last_scrub(status.last_scrub)));
    facts.push(("Id", defuse(&status.pool)));
    facts
}

fn progress(job: &JobStatus) -> String {
    let mut text = defuse(&format!("{}, {}", job.kind, plain_phase(&job.phase)));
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
