//! The inodes used last. One file's requests come in a burst, and most of them
//! start by loading that file or its directory.

use std::cell::RefCell;

use super::Inode;
use crate::ids::Ino;

const SLOTS: usize = 32;

#[derive(Default)]
pub struct RecentInodes(RefCell<[Option<Inode>; SLOTS]>);

fn slot(ino: Ino) -> usize {
    (ino.0 % SLOTS as u64) as usize
}

impl RecentInodes {
    pub fn get(&self, ino: Ino) -> Option<Inode> {
        self.0.borrow()[slot(ino)]
            .as_ref()
            .filter(|inode| inode.ino == ino)
            .cloned()
    }

    pub fn keep(&self, inode: &Inode) {
        self.0.borrow_mut()[slot(inode.ino)] = Some(inode.clone());
    }

    pub fn forget(&self, ino: Ino) {
        self.0.borrow_mut()[slot(ino)] = None;
    }
}
