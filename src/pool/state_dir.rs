//! An open pool's use of the state directory. A failure only warns, and keeps half of the drives from
//! being written to by themselves.

use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::members::glance_at_label;
use crate::drive::label::{Label, Tag};
use crate::error::shown;
use crate::ids::PoolId;
use crate::meta::last_commit::LastCommit;
use crate::meta::lineage::Lineage;
use crate::meta::log::Tip;
use crate::meta::registry::{KnownDrive, KnownPool, Registry};
use crate::meta::workspace::Workspace;
use crate::seal::Key;

/// Which of an open pool's drives are there.
#[derive(Clone, PartialEq, Eq)]
pub struct Roll {
    pub present: KnownPool,
    /// The tokens of the absent drives. Their paths are left out, since in a copy of a pool those
    /// lead to the original's drives.
    pub absent: Vec<u64>,
}

/// What was last given to the registry.
struct Remembered {
    roll: Roll,
    keeps_old: bool,
    was_saved: bool,
    /// It was saved, and not passed over as that of a copy.
    is_on_record: bool,
}

/// Whether the open drives take over the pool's entry in the registry, and so its name, when that
/// entry lists other directories.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Claim {
    /// Only if none of the listed drives is still in place, which means that the pool has moved.
    #[default]
    IfMoved,
    Always,
    Never,
}

#[derive(Default)]
pub struct StateDir {
    /// `None` keeps the working database in memory, and remembers nothing.
    path: Option<PathBuf>,
    database_cache_bytes: u64,
    remembered: Mutex<Option<Remembered>>,
    claim: Claim,
    last_commit: Mutex<LastCommit>,
}

impl StateDir {
    pub fn new(path: Option<PathBuf>, database_cache_bytes: u64) -> StateDir {
        StateDir {
            path,
            database_cache_bytes,
            ..StateDir::default()
        }
    }

    /// The place for a working database, if the directory can be used.
    pub fn workspace(&self, pool: PoolId, key: Key, is_scratch: bool) -> Option<Workspace> {
        // A scratch database is filled beside the pool's own, so its cache adds to that one's.
        let cache_bytes = self.database_cache_bytes / if is_scratch { 4 } else { 1 };
        Workspace::claim(self.path.as_ref()?, (pool, key), cache_bytes, is_scratch)
            .inspect_err(|error| {
                log::warn!("{error}; the working database is kept in memory instead")
            })
            .ok()
    }

    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    fn registry(&self) -> Option<Registry> {
        self.path.as_deref().map(Registry::in_dir)
    }

    fn known(&self, pool: PoolId) -> Option<KnownPool> {
        self.registry()?.recall(pool)
    }

    /// The pool's entry in the registry, unless that has none of `dirs` and so is of another copy.
    pub fn known_at(&self, pool: PoolId, dirs: &[PathBuf]) -> Option<KnownPool> {
        self.known(pool).filter(|known| known.has_any_of(dirs))
    }

    /// Decides the [`Claim`] of the drives in `dirs`, whose history is `lineage`. `ends_split` is
    /// whether `repair --keep` is giving up any other history among them.
    pub fn weigh_claim(
        &mut self,
        pool: PoolId,
        dirs: &[PathBuf],
        lineage: &Lineage,
        ends_split: bool,
    ) {
        let Some(known) = self.known(pool) else {
            return;
        };
        // The remembered drives are a backup of these if this machine has never written to them,
        // and their tag is of an earlier epoch of this history.
        let is_backup = |(_, label): (&KnownDrive, Label)| {
            known.tag == Tag::NONE
                && (1..lineage.last_epoch()).contains(&label.tag.epoch)
                && lineage.includes(label.tag)
        };
        let is_listed = known.has_any_of(dirs);
        self.claim = if is_listed && ends_split {
            Claim::Always
        } else if is_listed {
            Claim::IfMoved
        } else if !lineage.includes(known.tag) {
            Claim::Never
        } else if first_in_place(&known).is_some_and(is_backup) {
            Claim::Always
        } else {
            Claim::IfMoved
        };
    }

    pub fn note_commit(&self, tag: Tag, tip: Option<Tip>) {
        if let Some((path, tip)) = self.path().zip(tip) {
            self.last_commit.lock().save(path, tag, tip);
        }
    }

    /// Whether this machine made a commit after `tip` in these directories, in the epoch of `tag`.
    pub fn knows_commit_after(&self, tag: Tag, tip: Tip, dirs: &[PathBuf]) -> bool {
        let load = |path: &Path| LastCommit::load(path, tip.at.pool, tag);
        self.path().and_then(load) > Some((tip.at.generation, tip.at.offset))
            && self.known_at(tip.at.pool, dirs).is_some()
    }

    /// Whether the drives in `dirs` may be written to though they are only half, if their log ends
    /// in the epoch of `tag`. Those of a copy may not, since the original has the same tokens.
    pub fn breaks_tie(&self, pool: PoolId, dirs: &[PathBuf], tag: Tag, tokens: &[u64]) -> bool {
        self.known(pool).is_some_and(|known| {
            known.tiebreak.favours(tag, tokens)
                && (known.has_any_of(dirs) || first_in_place(&known).is_none())
        })
    }

    /// Whether the pool has ever had a drive there, as far as this machine knows.
    pub fn had_drive_at(&self, pool: PoolId, dir: &Path) -> bool {
        self.known(pool).is_some_and(|known| {
            let present = known.drives.iter().map(|drive| &drive.path);
            present.chain(&known.former).any(|path| path == dir)
        })
    }

    /// Records the pool's drives. It does I/O only if they have changed, or the last save failed.
    /// Returns whether they are on record.
    pub fn remember(&self, roll: &Roll) -> bool {
        self.record(roll, false)
    }

    /// Records these drives beside those already known. It is for a commit that is about to change
    /// the drives, since a crash may leave the pool with either set.
    pub fn remember_also(&self, roll: &Roll) -> bool {
        self.record(roll, true)
    }

    /// Records a pool that is opened only for reading, if it is unknown and has all its drives.
    /// Such a pool may be a backup of the known one, or lack drives only because they weren't
    /// named.
    pub fn remember_if_unknown(&self, roll: &Roll) {
        let is_unknown = |registry: Registry| registry.get(roll.present.id).is_none();
        if roll.absent.is_empty() && self.registry().is_some_and(is_unknown) {
            self.remember(roll);
        }
    }

    fn record(&self, roll: &Roll, keeps_old: bool) -> bool {
        let (Some(registry), mut last) = (self.registry(), self.remembered.lock()) else {
            return false;
        };
        let earlier = last.as_ref().filter(|it| it.roll == *roll);
        if let Some(it) = earlier.filter(|it| it.was_saved && (keeps_old || !it.keeps_old)) {
            return it.is_on_record;
        }
        let mut entry = roll.present.clone();
        let old = registry.get(entry.id).unwrap_or_default();
        let is_same = old.has_any_of(&entry.dirs());
        let original = match self.claim {
            _ if is_same => None,
            Claim::IfMoved => first_in_place(&old).map(|(drive, _)| drive),
            Claim::Always => None,
            Claim::Never => old.drives.first(),
        };
        let is_of_copy = original.is_some();
        let saved = match original {
            Some(drive) => {
                if last.is_none() {
                    log::warn!(
                        "this pool is a copy of the one with a drive at {}, which keeps the name; to give it to the copy, delete {}",
                        shown(Path::new(&drive.path)),
                        shown(&registry.path_of(entry.id))
                    );
                }
                Ok(())
            }
            None => {
                if keeps_old {
                    entry.tiebreak.narrow_to(&old.tiebreak);
                }
                if is_same {
                    keep_drives(&mut entry, old, |drive| {
                        keeps_old || roll.absent.contains(&drive.token)
                    });
                }
                registry.save(&entry)
            }
        };
        if let (Err(error), None, Some(name)) = (&saved, earlier, entry.name) {
            log::warn!("{error}; the name {name} may not find all of the pool's drives");
        }
        let is_on_record = saved.is_ok() && !is_of_copy;
        *last = Some(Remembered {
            roll: roll.clone(),
            keeps_old,
            was_saved: saved.is_ok(),
            is_on_record,
        });
        is_on_record
    }
}

/// One of a known pool's drives that is still at its remembered path.
fn first_in_place(known: &KnownPool) -> Option<(&KnownDrive, Label)> {
    known.drives.iter().find_map(|drive| {
        let label = glance_at_label(Path::new(&drive.path))?;
        (label.token == drive.token).then_some((drive, label))
    })
}

/// Adds to `entry` the drives of `old` that `keeps` picks, and puts all in the order of `old`.
fn keep_drives(entry: &mut KnownPool, old: KnownPool, keeps: impl Fn(&KnownDrive) -> bool) {
    let is_free = |drive: &KnownDrive| entry.drives.iter().all(|new| new.path != drive.path);
    let kept = old.drives.iter().filter(|it| keeps(it) && is_free(it));
    let kept: Vec<KnownDrive> = kept.cloned().collect();
    entry.drives.extend(kept);
    let place = |drive: &KnownDrive| old.drives.iter().position(|it| it.path == drive.path);
    let rank = |drive: &KnownDrive| place(drive).unwrap_or(usize::MAX);
    entry.drives.sort_by_key(rank);
}
