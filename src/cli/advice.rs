//! What to type next, given the state of a pool. Commands are ready to paste.

const TOLERATED: usize = 2;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::output::{defuse, quote, quote_all};
use super::target::Target;
use crate::error::ways_to_make_room;
use crate::fuse::daemon::paths::resolve_drive;
use crate::meta::Role;
use crate::pool::{AtPath, DriveState, DriveStatus, Health, Room, Status};

pub fn is_gone(drive: &DriveStatus) -> bool {
    matches!(
        drive.state,
        DriveState::Lost | DriveState::Offline | DriveState::Failed
    )
}

pub fn is_whole(drive: &DriveStatus) -> bool {
    !is_gone(drive) && drive.state != DriveState::Rebuilding
}

/// Whether the pool opens only for a rescue. Cache drives count, as they do in opening it.
pub fn needs_rescue(drives: &[DriveStatus]) -> bool {
    let is_loss = |drive: &&DriveStatus| is_gone(drive) && !drive.protected;
    drives.iter().filter(is_loss).count() > TOLERATED
}

/// Whether enough drives are whole to rebuild the others.
pub fn can_rebuild(drives: &[DriveStatus]) -> bool {
    // A lost cache drive doesn't stand in the way of two rebuilds.
    let lacks_data =
        |drive: &&DriveStatus| !is_whole(drive) && !drive.protected && drive.role != Role::Cache;
    drives.iter().filter(lacks_data).count() <= TOLERATED && !needs_rescue(drives)
}

/// A line for each drive of which it is known what keeps it from being used.
pub fn problems(drives: &[DriveStatus]) -> String {
    let line = |drive: &DriveStatus| {
        Some(format!(
            "\nDrive {}: {}.\n",
            drive.id,
            defuse(drive.problem.as_ref().or(drive.note.as_ref())?)
        ))
    };
    drives.iter().filter_map(line).collect()
}

/// Whether no room could be used anyway, so that deleting files would gain nothing.
fn lacks_drives(drives: &[DriveStatus]) -> bool {
    let takes_data = |drive: &&DriveStatus| !is_gone(drive) && drive.role != Role::Cache;
    drives.iter().filter(takes_data).count() <= TOLERATED
        || needs_rescue(drives)
        || drives.iter().any(|drive| drive.problem.is_some())
}

/// A line for a pool that is nearly full.
pub fn low_space(status: &Status) -> String {
    let room = Room {
        total_bytes: status.total_bytes,
        available_bytes: status.available_bytes,
    };
    if room.is_low() && !lacks_drives(&status.drives) {
        format!(
            "\nThe pool is nearly full; {}.\n",
            ways_to_make_room(status.snapshot_bytes)
        )
    } else {
        String::new()
    }
}

/// A paragraph that ends in a command, or nothing for a healthy pool.
pub fn next_step(target: &Target, health: Health, drives: &[DriveStatus]) -> String {
    // No drive should be replaced while it merely can't be opened.
    if health == Health::Healthy || drives.iter().any(|drive| drive.problem.is_some()) {
        return String::new();
    }
    let pool = target.words();
    if let Some(drive) = drives
        .iter()
        .find(|drive| drive.state == DriveState::Offline)
    {
        let advice = "A drive is offline. When its disk is mounted again, take it back:";
        return step(advice, &format!("online {pool} {}", quote(&drive.path)));
    }
    let mut gone: Vec<&DriveStatus> = drives.iter().filter(|drive| is_gone(drive)).collect();
    if !can_rebuild(drives) {
        // A drive that can still be read is needed to rebuild the others.
        gone.retain(|drive| drive.state == DriveState::Lost);
    }
    if let Some(step) = include_returned(target, drives) {
        return step;
    }
    if needs_rescue(drives) {
        return rescue(target);
    }
    if gone.is_empty() {
        return step("Next, mend what can be mended:", &format!("repair {pool}"));
    }
    let onto: String = (gone.iter())
        .map(|drive| format!(" --onto {}", replacement(drive)))
        .collect();
    let advice = "Next, bring back any drive that is only unplugged. For one that is dead, mount a new\n\
                  disk, and rebuild into an empty directory on it:";
    let could_protect = gone.iter().any(|drive| !drive.protected)
        && gone.len() <= TOLERATED
        && drives.len() - gone.len() > TOLERATED;
    let meanwhile = if could_protect {
        "\nUntil there is a new disk, `mendfs repair` with --protect can make the pool safe again.\n"
    } else {
        ""
    };
    meanwhile.to_owned() + &step(advice, &format!("repair {pool}{onto}"))
}

/// What to do about files that repair can't bring back.
pub fn restore_files(target: &Target, lost_files: &[OsString]) -> String {
    let in_snapshot = |path: &OsString| path.as_bytes().windows(2).any(|pair| pair == b"//");
    let advice = if lost_files.iter().any(in_snapshot) {
        "Next, restore those files from a backup, or delete them. Those named SNAPSHOT://PATH go\n\
             only with their snapshot. Then check again:"
    } else {
        "Next, restore those files from a backup, or delete them. Then check again:"
    };
    let check = match target {
        Target::Mounted(_) => "scrub",
        Target::Drives { .. } => "fsck",
    };
    step(advice, &format!("{check} {}", target.words()))
}

/// For a lost drive that is at its old path, as it has come back or wasn't named.
fn include_returned(target: &Target, drives: &[DriveStatus]) -> Option<String> {
    let (lost, present): (Vec<_>, Vec<_>) =
        (drives.iter()).partition(|drive| drive.state == DriveState::Lost);
    let seen: Vec<&Path> = match target {
        Target::Mounted(_) => present.iter().map(|d| Path::new(&d.path)).collect(),
        Target::Drives { dirs, .. } => dirs.iter().map(|dir| dir.as_path()).collect(),
    };
    // The daemon has tried one that it says something about.
    let is_there =
        |drive: &&&DriveStatus| drive.at_path == Some(AtPath::Drive) && drive.note.is_none();
    let returned: Vec<&Path> = lost
        .iter()
        .filter(is_there)
        .map(|drive| Path::new(&drive.path))
        .filter(|path| {
            seen.iter()
                .all(|other| resolve_drive(other) != resolve_drive(path))
        })
        .collect();
    if returned.is_empty() {
        return None;
    }
    Some(match target {
        Target::Mounted(_) => step(
            "A lost drive seems to be at its old path. If it isn't taken back by itself:",
            &format!("online {} {}", target.words(), quote(returned[0])),
        ),
        Target::Drives { .. } => step(
            "A lost drive seems to be at its old path. Next, name it too, so that it catches up:",
            &format!("repair {}", quote_all(seen.iter().chain(&returned))),
        ),
    })
}

fn rescue(target: &Target) -> String {
    let advice = "More than two drives are lost. Bring back any that you can. Failing that, copy out\n\
                  what is still readable";
    match target {
        Target::Mounted(_) => format!("\n{advice} now.\n"),
        Target::Drives { .. } => step(
            &format!("{advice}:"),
            &format!("mount -o rescue {} MOUNTPOINT", target.words()),
        ),
    }
}

/// The drive's old path if that is free for a replacement, or else a placeholder.
fn replacement(drive: &DriveStatus) -> String {
    match drive.at_path {
        Some(AtPath::Nothing) => quote(&drive.path),
        _ => format!("NEWDIR{}", drive.id),
    }
}

fn step(advice: &str, command: &str) -> String {
    format!("\n{advice}\n  mendfs {command}\n")
}
