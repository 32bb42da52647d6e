//! What is done once every record of a step has been applied, before the tree is of any use: its
//! rows are checked against each other, and its inodes are put in their datasets.

use std::collections::HashSet;

use super::apply::Applier;
use super::changed::Changed;
use super::description::NOTHING;
use super::record::bad_stream;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Counter, Db, Entry, Inode, Limit, Version};
use crate::pool::{Need, Pool};

const MAX_REMEMBERED: usize = 1 << 16;

fn touched<'a>(applier: &Applier<'a>) -> Result<Changed<'a>> {
    Changed::new(applier.pool, [applier.base(), Version::Live], Ino::ROOT)
}

/// Refuses a tree with a name outside any directory, two of one name, a wrong count of names, or a
/// circle of directories. The base had none, so it looks only at the inodes that the step has changed.
pub fn check_tree(applier: &Applier<'_>) -> Result<()> {
    let (pool, mut touched) = (applier.pool, touched(applier)?);
    let mut rooted: HashSet<Ino> = HashSet::new();
    while let Some(ino) = touched.next()? {
        applier.watch.report("checking", 0, 0)?;
        let inode = pool
            .view(|state| state.db().inode(ino))?
            .unwrap_or_default();
        let is_directory = inode.is_directory();
        let has_entries = || pool.view(|state| state.db().entries_in(ino, 0..u64::MAX, Limit::ONE));
        // In a first step, each entry is met through its own inode.
        if !is_directory && applier.base() != NOTHING && !has_entries()?.is_empty() {
            return Err(bad_stream(format!(
                "inode {ino} has entries, but is no directory"
            )));
        }
        let mut names: u32 = (ino == Ino::ROOT).into();
        for name in pool.names_of(Version::Live, ino) {
            let name = name?;
            pool.view(|state| check_name(state.db(), &name))?;
            names += 1;
        }
        // Its names were right when it arrived, but a later inode may have taken one's cookie.
        if names
            != if is_directory {
                inode.nlink.min(1)
            } else {
                inode.nlink
            }
        {
            return Err(bad_stream(format!(
                "inode {ino} has lost a name to another"
            )));
        }
        if is_directory {
            check_rooted(pool, ino, &mut rooted)?;
        }
    }
    Ok(())
}

fn check_name(db: &Db, name: &Entry) -> Result<()> {
    let flaw = if !db.inode(name.parent)?.is_some_and(|it| it.is_directory()) {
        "a name in no directory"
    } else if db.has_twin(name)? {
        "a name that its directory has twice"
    } else {
        return Ok(());
    };
    Err(bad_stream(format!("inode {} has {flaw}", name.ino)))
}

/// Goes up to the root, to a nameless directory, or to one from which that has been done before.
fn check_rooted(pool: &Pool, start: Ino, rooted: &mut HashSet<Ino>) -> Result<()> {
    if rooted.len() > MAX_REMEMBERED {
        rooted.clear();
    }
    // A walk in a circle comes back to its mark, which is moved on after twice as many steps each time.
    let (mut ino, mut mark, mut steps) = (start, start, 0_u64);
    let mut passed: Vec<Ino> = vec![start];
    while ino != Ino::ROOT && !rooted.contains(&ino) {
        match pool.view(|state| state.db().inode(ino))? {
            Some(Inode {
                parent, nlink: 1.., ..
            }) => ino = parent,
            _ => break,
        }
        if ino == mark {
            return Err(bad_stream(format!("directory {ino} lies under itself")));
        }
        steps += 1;
        if steps.is_power_of_two() {
            mark = ino;
        }
        passed.extend((passed.len() < MAX_REMEMBERED).then_some(ino));
    }
    rooted.extend(passed);
    Ok(())
}

/// Gives every inode the treatment that the replica's datasets call for. Treatments don't travel,
/// since each pool numbers its datasets in its own way.
pub fn settle_datasets(applier: &Applier<'_>) -> Result<()> {
    let pool = applier.pool;
    if pool.view(|state| state.db().counter(Counter::LastDataset)) == 0 {
        return Ok(());
    }
    for id in pool.view(|state| Vec::from_iter(state.datasets().iter().map(|it| it.id))) {
        applier.update(Need::OldRows, |graft| {
            let dataset = graft.tree.datasets().get(id).copied();
            dataset.map_or(Ok(()), |dataset| graft.fit_dataset(dataset))
        })?;
    }
    let mut touched = touched(applier)?;
    while let Some(ino) = touched.next()? {
        for name in pool.names_of(Version::Live, ino) {
            let parent = name?.parent;
            applier.update(Need::OldRows, |graft| {
                let inode = graft.tree.inode(ino)?;
                inode.map_or(Ok(()), |mut inode| graft.adopt(&mut inode, parent))
            })?;
        }
    }
    while applier.update(Need::OldRows, |graft| graft.settle())? {}
    Ok(())
}
