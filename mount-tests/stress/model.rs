//! What one worker's files should hold, and every state that a crash may take them back to.

use std::collections::BTreeMap;

use crate::harness::{KIB, noise, prose};

const PAGE_BYTES: usize = 4 * KIB;

/// Contents by name. Names are small numbers.
pub type Files = BTreeMap<u8, Vec<u8>>;

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Create { name: u8 },
    Write { name: u8, offset: usize, data: Data },
    Truncate { name: u8, len_bytes: usize },
    Rename { from: u8, to: u8 },
    Unlink { name: u8 },
}

/// Stands for the bytes of a write, so that changes are small and can be printed.
#[derive(Clone, Copy, Debug)]
pub struct Data {
    pub seed: u64,
    pub len_bytes: usize,
}

impl Data {
    pub fn bytes(self) -> Vec<u8> {
        let make = if self.seed.is_multiple_of(3) {
            prose
        } else {
            noise
        };
        make(self.seed, self.len_bytes)
    }
}

impl Change {
    /// Calls `visit` with each state on the way. There may be several, as the kernel
    /// may cut a write at any page boundary.
    fn apply(self, files: &mut Files, mut visit: impl FnMut(&Files)) {
        match self {
            Change::Create { name } => drop(files.insert(name, Vec::new())),
            Change::Write { name, offset, data } => {
                let bytes = data.bytes();
                let (mut start, mut rest) = (offset, &bytes[..]);
                while !rest.is_empty() {
                    let len_bytes = rest.len().min(PAGE_BYTES - start % PAGE_BYTES);
                    let (file, end) = (files.get_mut(&name).unwrap(), start + len_bytes);
                    file.resize(file.len().max(end), 0);
                    file[start..end].copy_from_slice(&rest[..len_bytes]);
                    (start, rest) = (end, &rest[len_bytes..]);
                    visit(files);
                }
            }
            Change::Truncate { name, len_bytes } => {
                files.get_mut(&name).unwrap().resize(len_bytes, 0);
            }
            Change::Rename { from, to } => {
                let file = files.remove(&from).unwrap();
                files.insert(to, file);
            }
            Change::Unlink { name } => drop(files.remove(&name)),
        }
        visit(files);
    }
}

/// `files` is always `synced` with `unsynced` applied.
#[derive(Default)]
pub struct Model {
    files: Files,
    synced: Files,
    unsynced: Vec<Change>,
}

impl Model {
    pub fn files(&self) -> &Files {
        &self.files
    }

    pub fn unsynced(&self) -> &[Change] {
        &self.unsynced
    }

    /// Call it before making the change, which may take effect even if the call fails.
    pub fn record(&mut self, change: Change) {
        change.apply(&mut self.files, |_| ());
        self.unsynced.push(change);
    }

    pub fn mark_synced(&mut self) {
        for change in self.unsynced.drain(..) {
            change.apply(&mut self.synced, |_| ());
        }
    }

    /// Whether the files have been just so at some time since the last sync.
    pub fn has_been(&self, found: &Files) -> bool {
        let mut files = self.synced.clone();
        let mut seen = files == *found;
        for change in &self.unsynced {
            change.apply(&mut files, |state| seen = seen || state == found);
        }
        seen
    }

    /// Goes on from a durable state.
    pub fn restart_from(&mut self, found: Files) {
        self.unsynced.clear();
        self.synced = found.clone();
        self.files = found;
    }
}

#[test]
fn model_allows_only_states_that_the_files_had_since_the_last_sync() {
    let data = Data {
        seed: 1,
        len_bytes: 2 * PAGE_BYTES,
    };
    let mut model = Model::default();
    model.record(Change::Create { name: 0 });
    model.mark_synced();
    model.record(Change::Write {
        name: 0,
        offset: 0,
        data,
    });
    model.record(Change::Rename { from: 0, to: 1 });

    let allows = |name, len_bytes| model.has_been(&[(name, noise(1, len_bytes))].into());
    assert!(allows(0, 0) && allows(0, PAGE_BYTES) && allows(1, 2 * PAGE_BYTES));
    assert!(!model.has_been(&Files::new()), "a synced file is gone");
    assert!(!allows(0, 100), "a page is torn");
    assert!(!allows(1, 0), "the rename has overtaken the write");
}
