//! The rules, tried on every small world: a pool is copied between two openings, each opening may
//! lack drives or crash, and then any mix of the two copies' drives is opened.

use std::collections::BTreeSet;

use super::*;
use crate::ids::PoolId;
use crate::meta::record::{Address, Header, Kind};

const MIN_REPLICAS: usize = 3;
const WANTED_REPLICAS: usize = 4;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Log {
    tags: Vec<Tag>,
    /// The epoch that each drive's label was last given.
    given: Vec<u64>,
}

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Drive {
    id: usize,
    epoch: u64,
    /// Every epoch that it knows to be committed. Its label has only the last.
    seen: Vec<Tag>,
    log: Option<Log>,
}

#[derive(Clone, Copy, PartialEq)]
enum Crash {
    /// The commit reaches one drive.
    InCommit,
    AfterOneLabel,
    Never,
}

/// The log that an opening takes, and its verdict. `None` if too few drives are there.
fn judge(present: &[&Drive], count: usize) -> Option<(Log, Agreement)> {
    let losses = count - present.len();
    let logs = present.iter().filter_map(|drive| drive.log.as_ref());
    let log = logs.max_by_key(|log| log.tags.last())?;
    let witness = |drive: &&Drive| Witness {
        tag: drive.seen.last().copied().unwrap_or(Tag::NONE),
        standing: if drive.epoch < log.given[drive.id] {
            Standing::Outdated
        } else {
            Standing::Current
        },
        ..Witness::default()
    };
    let epochs = log.tags.iter().map(|&tag| Epoch { tag, follows: None });
    let witnesses = Vec::from_iter(present.iter().map(witness));
    let verdict = Lineage(epochs.collect()).judge(&witnesses, Redundancy::TWO, losses);
    (losses < MIN_REPLICAS).then(|| (log.clone(), verdict))
}

/// Opens one copy for writing, without the drives in `absent`.
fn open(drives: &[Drive], absent: &[usize], crash: Crash, random: u64) -> Vec<Drive> {
    let present = Vec::from_iter(drives.iter().filter(|drive| !absent.contains(&drive.id)));
    let mut after = drives.to_vec();
    if present.len() * 2 <= drives.len() {
        return after;
    }
    let (mut log, verdict) = judge(&present, drives.len()).unwrap();
    assert_eq!(verdict, Agreement::Agreed, "one history was refused");
    let epoch = present.iter().map(|drive| drive.epoch).max().unwrap() + 1;
    log.tags.push(Tag {
        epoch,
        random,
        seconds: 0,
    });
    present.iter().for_each(|drive| log.given[drive.id] = epoch);
    let (logs, labels) = match crash {
        Crash::InCommit => (1, 0),
        Crash::AfterOneLabel => (MIN_REPLICAS, 1),
        Crash::Never => (WANTED_REPLICAS, present.len()),
    };
    for (index, drive) in present.iter().enumerate() {
        let drive = &mut after[drive.id];
        drive.epoch = epoch;
        if index < logs {
            drive.log = Some(log.clone());
        }
        if index < labels {
            drive.seen.clone_from(&log.tags);
        }
    }
    after
}

/// All that one opening, or none, may make of a copy.
fn successors(drives: &[Drive], random: u64) -> BTreeSet<Vec<Drive>> {
    let last = drives.len() - 1;
    let absences: [&[usize]; 5] = [&[], &[0], &[0, 1], &[last], &[last - 1, last]];
    let crashes = [Crash::InCommit, Crash::AfterOneLabel, Crash::Never];
    let opened = absences.map(|absent| crashes.map(|crash| open(drives, absent, crash, random)));
    opened
        .into_iter()
        .flatten()
        .chain([drives.to_vec()])
        .collect()
}

fn check_every_mix(copies: [&[Drive]; 2], verdicts: &mut [u32; 4]) {
    let count = copies[0].len();
    for mix in 0..3_usize.pow(count as u32) {
        let choice = |id: usize| Some(&copies.get(mix / 3_usize.pow(id as u32) % 3)?[id]);
        let present = Vec::from_iter((0..count).filter_map(choice));
        if count - present.len() >= MIN_REPLICAS {
            continue;
        }
        let Some((log, verdict)) = judge(&present, count) else {
            continue;
        };
        verdicts[verdict as usize] += 1;
        if verdict == Agreement::Agreed {
            let mut seen = present.iter().flat_map(|drive| &drive.seen);
            assert!(seen.all(|tag| log.tags.contains(tag)));
            let older = present
                .iter()
                .filter(|it| it.epoch < log.given[it.id])
                .count();
            assert!(older == 0 || older + count - present.len() < MIN_REPLICAS);
        }
    }
}

#[test]
fn no_opening_writes_unless_it_has_every_commit_that_a_present_drive_has_seen() {
    let mut verdicts = [0; 4];
    for count in 4..=7 {
        let log = Log {
            tags: Vec::new(),
            given: vec![0; count],
        };
        let drive = |id| Drive {
            id,
            log: (id < WANTED_REPLICAS).then(|| log.clone()),
            ..Drive::default()
        };
        for common in successors(&Vec::from_iter((0..count).map(drive)), 1) {
            for original in successors(&common, 2) {
                for copy in successors(&common, 3) {
                    check_every_mix([&original, &copy], &mut verdicts);
                }
                // `open` asserts that one history is never refused, even after two crashes.
                successors(&original, 4);
            }
        }
    }
    assert!(verdicts.iter().all(|times| *times > 1000), "{verdicts:?}");
}

fn tag(epoch: u64) -> Tag {
    Tag {
        epoch,
        random: 7,
        seconds: 0,
    }
}

#[test]
fn a_log_that_went_on_for_two_commits_is_of_another_history() {
    let generation = |epoch| Generation {
        epoch,
        number: 1,
        nonce: 0,
    };
    let lineage = Lineage(vec![
        Epoch {
            tag: tag(1),
            follows: None,
        },
        Epoch {
            tag: tag(3),
            follows: Some((generation(1), 8192)),
        },
    ]);
    for (label, log, offset, kinship) in [
        (1, 1, 4096, Kinship::Ancestor),
        (1, 1, 8192, Kinship::Ancestor),
        (1, 1, 12288, Kinship::Diverged),
        (1, 2, 4096, Kinship::Ancestor),
        (1, 2, 8192, Kinship::Diverged),
        (1, 3, 8192, Kinship::Ancestor),
        (3, 1, 12288, Kinship::Ancestor),
    ] {
        let last = Tip {
            at: Address {
                pool: PoolId(0),
                generation: generation(log),
                offset,
            },
            header: Header {
                kind: Kind::Commit,
                time_nanos: 0,
                checkpoint_bytes: 4096,
                body_bytes: 0,
                body_checksum: 0,
            },
        };
        let drive = Witness {
            tag: tag(label),
            last_commits: vec![last],
            ..Witness::default()
        };
        assert_eq!(lineage.kinship(&drive), kinship, "{label} {log} {offset}");
    }
}

#[test]
fn a_label_from_before_the_list_is_an_ancestor_only_if_the_list_was_cut() {
    let from = |count: usize| {
        let epochs = (10..).take(count).map(|epoch| Epoch {
            tag: tag(epoch),
            follows: None,
        });
        Lineage(epochs.collect())
    };
    assert!(from(KEPT_EPOCHS).includes(tag(9)) && from(1).includes(Tag::NONE));
    assert!(!from(KEPT_EPOCHS - 1).includes(tag(9)));
}
