//! From inodes to their names, for reports.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use crate::error::Result;
use crate::ids::Ino;
use crate::meta::Entry;
use crate::pool::Pool;

const PAGE_ENTRIES: usize = 4096;

/// Every entry that names one of `wanted`. Scans all entries, a page at a time.
fn entries_naming(pool: &Pool, wanted: &BTreeSet<Ino>) -> Result<Vec<Entry>> {
    let (mut found, mut after): (Vec<Entry>, (Ino, u64)) = Default::default();
    loop {
        let page = pool.view(|state| state.db().all_entries_after(after, PAGE_ENTRIES))?;
        let Some(last) = page.last() else {
            return Ok(found);
        };
        after = (last.parent, last.cookie);
        found.extend(page.into_iter().filter(|entry| wanted.contains(&entry.ino)));
    }
}

/// Every path of these files, sorted, from the pool's root and without a leading slash.
pub fn paths_of(pool: &Pool, files: &BTreeSet<Ino>) -> Result<Vec<OsString>> {
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let names = entries_naming(pool, files)?;
    let mut ancestors: BTreeSet<Ino> = BTreeSet::new();
    for mut dir in names.iter().map(|entry| entry.parent) {
        while dir != Ino::ROOT && ancestors.insert(dir) {
            dir = pool
                .view(|state| state.db().inode(dir))?
                .map_or(Ino::ROOT, |inode| inode.parent);
        }
    }
    let dirs: BTreeMap<Ino, Entry> = entries_naming(pool, &ancestors)?
        .into_iter()
        .map(|entry| (entry.ino, entry))
        .collect();
    let path = |entry: &Entry| -> OsString {
        // Bounded, as renames during the scans could make a cycle.
        let upward = std::iter::successors(Some(entry), |entry| dirs.get(&entry.parent))
            .take(dirs.len() + 1);
        let mut parts: Vec<&[u8]> = upward.map(|entry| &entry.name[..]).collect();
        parts.reverse();
        OsString::from_vec(parts.join(&b'/'))
    };
    let mut paths: Vec<OsString> = names.iter().map(path).collect();
    paths.sort();
    Ok(paths)
}
