//! The words for what to type next. `upkeep/remedy.rs` decides which commands to advise, and only
//! the line about low space is decided here. Commands are ready to paste.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::output::{defuse, quote, quote_all};
use super::target::Target;
use crate::error::shown;
use crate::fuse::daemon::paths::resolve_drive;
use crate::ids::DriveId;
use crate::pool::{AtPath, DriveStatus, Status};
use crate::upkeep::{Advice, Remedy};

/// A line for each drive that is out of use, or can't be used: which disk it is, and why.
pub fn problems(drives: &[DriveStatus]) -> String {
    let line = |drive: &DriveStatus| {
        let why = drive
            .problem
            .as_ref()
            .or(drive.note.as_ref())
            .map(|why| format!("Drive {}: {}.\n", drive.id, defuse(why)));
        let disk = drive
            .disk
            .describe()
            .filter(|_| drive.is_down())
            .map(|disk| {
                format!(
                    "Drive {} ({}) is {}. Its disk was last seen as {disk}.\n",
                    drive.id,
                    shown(Path::new(&drive.path)),
                    drive.state
                )
            });
        let is_twin = |it: &&DriveStatus| {
            !it.is_down() && it.disk.serial.is_some() && it.disk.serial == drive.disk.serial
        };
        let twin = drives
            .iter()
            .find(is_twin)
            .filter(|_| drive.is_down())
            .map(|it| {
                format!(
                    "Take care: drive {} is in use on a disk with the same serial number.\n",
                    it.id
                )
            });
        let lines: String = disk.into_iter().chain(twin).chain(why).collect();
        (!lines.is_empty()).then(|| format!("\n{lines}"))
    };
    drives.iter().filter_map(line).collect()
}

/// A line for each job that has to wait.
pub fn waiting(status: &Status) -> String {
    status
        .waiting
        .iter()
        .map(|it| defuse(&format!("The {} is waiting: {}.", it.kind, it.why)))
        .map(|line| format!("\n{line}\n"))
        .collect()
}

/// A paragraph that ends in a command, or nothing if there is no remedy.
pub fn next_step(target: &Target, advice: &Advice, drives: &[DriveStatus]) -> String {
    let (pool, mut text) = (target.words(), String::new());
    let with = |ids: &[DriveId]| Vec::from_iter(drives.iter().filter(|it| ids.contains(&it.id)));
    for remedy in &advice.remedies {
        let last = match remedy {
            Remedy::Online(id) => with(&[*id]).first().map(|drive| {
                let advice = "A drive is offline. When its disk is mounted again, take it back:";
                step(advice, &format!("online {pool} {}", quote(&drive.path)))
            }),
            Remedy::Include(ids) => include(target, &with(ids)),
            Remedy::Rescue => Some(rescue(target)),
            Remedy::Unmount => matches!(target, Target::Mounted(_)).then(|| {
                let advice = "This mount can't write, and so can't repair. Unmount the pool, and ask for its status again:";
                step(advice, &format!("unmount {pool}"))
            }),
            Remedy::Cancel => {
                text += "\nA repair must wait until the running job has ended, or `mendfs cancel` has stopped it.\n";
                None
            }
            Remedy::Protect => match advice.remedies.last() {
                Some(Remedy::FreeDisk(id)) => {
                    let advice = format!("The disk of drive {id} is full. Delete other files there, or make the pool safe in its own\nfree space:");
                    Some(step(&advice, &format!("repair {pool} --protect")))
                }
                _ => {
                    text += "\nUntil there is a new disk, `mendfs repair` with --protect can make the pool safe again.\n";
                    None
                }
            },
            Remedy::Replace(ids) => {
                let onto = |drive: &DriveStatus| format!(" --onto {}", replacement(drive));
                let onto: String = with(ids).into_iter().map(onto).collect();
                let advice = "Next, bring back any drive that is only unplugged. For one that is dead, mount a new\n\
                              disk, and rebuild into an empty directory on it:";
                Some(step(advice, &format!("repair {pool}{onto}")))
            }
            Remedy::FreeDisk(id) => {
                let advice = format!("The disk of drive {id} is full. Delete other files there, and then go on with its rebuild:");
                Some(step(&advice, &format!("repair {pool}")))
            }
            Remedy::Rebalance => {
                let advice = "The free room is on too few drives for all of it to be used. To even them out:";
                Some(step(advice, &format!("rebalance {pool}")))
            }
            Remedy::HandOver(id, Some(new)) => with(&[*new]).first().map(|new| {
                let advice = "Next, go on with copying the failing drive:";
                step(advice, &format!("repair {pool} --replace {id} --onto {}", quote(&new.path)))
            }),
            Remedy::HandOver(id, None) => {
                let advice = "Next, mount a new disk, and copy the failing drive into an empty directory on it:";
                Some(step(advice, &format!("repair {pool} --replace {id} --onto NEWDIR{id}")))
            }
            Remedy::Scrub => Some(step("Next, read everything, and mend what is damaged:", &format!("scrub {pool}"))),
            Remedy::Mend => Some(step("Next, mend what can be mended:", &format!("repair {pool}"))),
        };
        if let Some(last) = last {
            return text + &last;
        }
    }
    text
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
    let pool = target.words();
    let fetch = "If the pool has a replica, this brings back what that has of them:";
    step(advice, &format!("{check} {pool}"))
        + &step(fetch, &format!("repair {pool} --from REPLICA"))
}

/// For lost drives that are at their old paths, as they have come back or weren't named. `None` if
/// the command did name them.
fn include(target: &Target, drives: &[&DriveStatus]) -> Option<String> {
    let mut paths = drives.iter().map(|drive| Path::new(&drive.path));
    let Target::Drives { dirs, .. } = target else {
        return Some(step(
            "A lost drive seems to be at its old path. If it isn't taken back by itself:",
            &format!("online {} {}", target.words(), quote(paths.next()?)),
        ));
    };
    let is_new = |path: &&Path| {
        dirs.iter()
            .all(|dir| resolve_drive(dir) != resolve_drive(path))
    };
    let all: Vec<&Path> = dirs
        .iter()
        .map(PathBuf::as_path)
        .chain(paths.filter(is_new))
        .collect();
    (all.len() > dirs.len()).then(|| {
        step(
            "A lost drive seems to be at its old path. Next, name it too, so that it catches up:",
            &format!("repair {}", quote_all(all)),
        )
    })
}

fn rescue(target: &Target) -> String {
    let advice = "More drives are lost than the pool survives. Bring back any that you can. Failing that,\n\
                  copy out what is still readable";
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
