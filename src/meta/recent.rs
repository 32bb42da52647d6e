//! A write-back cache of the inodes that were used last. One file's requests come in a burst, and
//! most of them load and change that file or its directory. So a changed inode stays here, and
//! reaches the table only when its slot is needed or the table is scanned.

use std::cell::RefCell;

use super::Inode;
use crate::ids::Ino;

const SLOTS: usize = 32;

struct Slot {
    inode: Inode,
    /// The table lacks this version.
    is_newer: bool,
}

#[derive(Default)]
pub struct RecentInodes(RefCell<[Option<Slot>; SLOTS]>);

fn index(ino: Ino) -> usize {
    (ino.0 % SLOTS as u64) as usize
}

impl RecentInodes {
    pub fn get(&self, ino: Ino) -> Option<Inode> {
        let slots = self.0.borrow();
        let slot = slots[index(ino)].as_ref()?;
        (slot.inode.ino == ino).then(|| slot.inode.clone())
    }

    /// Whether the table lacks this inode's latest version.
    pub fn is_newer(&self, ino: Ino) -> bool {
        let slots = self.0.borrow();
        slots[index(ino)]
            .as_ref()
            .is_some_and(|slot| slot.inode.ino == ino && slot.is_newer)
    }

    /// Caches an inode. Returns the inode that it evicts, if that must now be written to the table.
    #[must_use]
    pub fn keep(&self, inode: &Inode, is_newer: bool) -> Option<Inode> {
        let slot = Slot {
            inode: inode.clone(),
            is_newer,
        };
        let old = self.0.borrow_mut()[index(inode.ino)].replace(slot)?;
        (old.is_newer && old.inode.ino != inode.ino).then_some(old.inode)
    }

    pub fn forget(&self, ino: Ino) {
        self.0.borrow_mut()[index(ino)].take_if(|slot| slot.inode.ino == ino);
    }

    /// The inodes that the table lacks, which the caller must now write to it.
    #[must_use]
    pub fn take_newer(&self) -> Vec<Inode> {
        let mut slots = self.0.borrow_mut();
        let newer =
            |slot: &mut Slot| std::mem::take(&mut slot.is_newer).then(|| slot.inode.clone());
        slots.iter_mut().flatten().filter_map(newer).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::meta::{Db, DumpCursor, Limit};

    #[test]
    fn lookups_scans_checkpoints_and_commits_all_see_the_latest_inodes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut db, mut model) = (Db::in_memory().unwrap(), BTreeMap::new());
        let mut follower = Db::in_memory().unwrap();
        let all = |db: &Db| db.inodes_after(Ino(0), Limit::MAX).unwrap();
        for step in 0..5000 {
            let ino = Ino(rng.u64(1..3 * SLOTS as u64));
            let expected: Vec<Inode> = model.values().cloned().collect();
            match rng.u8(..100) {
                0 => assert_eq!(all(&db), expected),
                1 => {
                    let orphans = expected.iter().filter(|inode| inode.nlink == 0);
                    let orphans: Vec<Ino> = orphans.map(|inode| inode.ino).collect();
                    assert_eq!(db.orphans_after(Ino(0), Limit::MAX).unwrap(), orphans);
                }
                2 => {
                    let mut copy = Db::in_memory().unwrap();
                    let rows = db.dump(&mut DumpCursor::default(), usize::MAX).unwrap();
                    copy.replay(&rows).unwrap();
                    assert_eq!(all(&copy), expected);
                }
                3 => {
                    let mut changes = Vec::new();
                    db.take_changes(&mut changes).unwrap();
                    follower.replay(&changes).unwrap();
                    assert_eq!(all(&follower), expected);
                }
                4..20 => {
                    model.remove(&ino);
                    db.delete_inode(ino).unwrap();
                }
                20..60 => assert_eq!(db.inode(ino).unwrap().as_ref(), model.get(&ino)),
                _ => {
                    let inode = Inode {
                        ino,
                        nlink: rng.u32(..2),
                        size_bytes: step,
                        ..Inode::default()
                    };
                    db.put(&inode).unwrap();
                    model.insert(ino, inode);
                }
            }
        }
    }
}
