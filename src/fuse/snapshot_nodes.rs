//! The two numbers of a file in the snapshots' mount: the kernel's id for it, and `st_ino`.
//!
//! A node's id is never used again, so no two versions of a file are taken for one. `st_ino` has
//! to serve two kinds of program. `find`, `du` and `cp -a` go through many snapshots, and take
//! equal numbers for hard links or loops. A backup goes through one each night, and takes a new
//! number for a changed file. So snapshots that exist together have different numbers, and one
//! that takes the place of its namesake gets that one's.

use std::collections::BTreeMap;

use fuser::INodeNo;
use parking_lot::Mutex;
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use crate::error::Result;
use crate::ids::{Ino, SnapshotId};
use crate::meta::{Snapshot, Version};
use crate::pool::{Catalog, Pool, SNAPSHOT_ID_BITS};

const SNAPSHOT_SHIFT: u32 = u64::BITS - SNAPSHOT_ID_BITS;
/// In an id it marks the stable view, and in `st_ino` the numbers that go by name.
const MARK: u64 = 1 << (SNAPSHOT_SHIFT - 1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Node {
    /// `None` for a directory of snapshots.
    pub snapshot: Option<SnapshotId>,
    /// It is reached through the directory in which files have the pool's own numbers.
    pub is_stable: bool,
    pub ino: Ino,
}

impl Node {
    pub fn of(id: INodeNo) -> Node {
        Node {
            snapshot: Some(SnapshotId(id.0 >> SNAPSHOT_SHIFT)).filter(|id| id.0 > 0),
            is_stable: id.0 & MARK != 0,
            ino: Ino(id.0 % MARK),
        }
    }

    pub fn id(self) -> INodeNo {
        let mark = if self.is_stable { MARK } else { 0 };
        INodeNo(self.snapshot.unwrap_or_default().0 << SNAPSHOT_SHIFT | mark | self.ino.0)
    }

    /// Another inode of the same snapshot.
    pub fn beside(self, ino: Ino) -> Result<Node> {
        let node = Some(Node { ino, ..self }).filter(|_| ino.0 < MARK);
        Ok(node.ok_or(Errno::OVERFLOW)?)
    }
}

/// The upper bits of `st_ino` for a name. Digits don't count, as they are the date in it.
fn bits_of_name(snapshot: &Snapshot) -> Option<u64> {
    let letters = snapshot.name.iter().filter(|byte| !byte.is_ascii_digit());
    let hash = XxHash3_64::oneshot(&letters.copied().collect::<Vec<u8>>());
    // The top bit stays clear, for programs that take the number as signed.
    let bits = hash >> (SNAPSHOT_SHIFT + 1) << SNAPSHOT_SHIFT | MARK;
    Some(bits).filter(|_| !snapshot.is_scheduled)
}

/// Only the oldest of the snapshots whose names are alike gets the numbers of that name.
fn choose_bits(catalog: &Catalog, id: SnapshotId) -> u64 {
    let own = catalog.iter().find(|it| it.id == id).and_then(bits_of_name);
    let mut older = catalog.iter().take_while(|it| it.id < id);
    own.filter(|own| older.all(|it| bits_of_name(it) != Some(*own)))
        .unwrap_or(id.0 << SNAPSHOT_SHIFT)
}

/// The upper bits of `st_ino` in each snapshot that has been looked into. They stay as they are
/// when an older namesake is deleted.
#[derive(Default)]
pub struct Numbers(Mutex<BTreeMap<SnapshotId, u64>>);

impl Numbers {
    pub fn st_ino(&self, pool: &Pool, node: Node) -> Result<Ino> {
        let Some(id) = node.snapshot else {
            return Ok(Ino(node.id().0));
        };
        if node.is_stable {
            return Ok(node.ino);
        }
        let mut chosen = self.0.lock();
        if !chosen.contains_key(&id) {
            pool.view(|state| {
                let catalog = state.snapshots();
                chosen.retain(|id, _| catalog.check_exists(Version::Snapshot(*id)).is_ok());
                chosen.insert(id, choose_bits(catalog, id));
            });
        }
        Ok(Ino(chosen[&id] | node.ino.0))
    }
}
