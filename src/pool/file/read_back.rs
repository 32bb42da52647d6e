//! Reading files back as the disks hold them, for a caller that is about to delete their originals.
//!
//! No cache answers: the read-ahead and the read cache aren't asked, and the hosts are made to
//! forget the columns. Every column of each block is checked, so the redundancy is known to be
//! there too.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::read::read_extents;
use crate::digest::Digest;
use crate::drive::{Client, DriveFile, evict_all};
use crate::error::{Error, Result};
use crate::ids::{BlockId, GroupId, Ino};
use crate::meta::{Extent, Limit};

use crate::pool::stripe::{Loading, Span};
use crate::pool::{Pool, State, Watch};

/// A step reads about this much, or about this many extents.
const STEP_BYTES: usize = 4 << 20;
const STEP_EXTENTS: usize = 256;
const PAGE_EXTENTS: Limit = Limit::new(4);
/// How many steps the drives load ahead, and how many stay loaded for files that share a block.
const STEPS_AHEAD: usize = 32;
const STEPS_BEHIND: usize = 4;
/// After so many blocks, those that were checked are forgotten, which bounds the memory.
const MAX_KNOWN_BLOCKS: usize = 1 << 16;

/// The [`Digest`] of a file, or why the drives didn't give it back.
pub type ReadBack = std::result::Result<u64, String>;

/// A place in the list of files.
#[derive(Clone, Copy, Default)]
struct Cursor {
    file: usize,
    offset: u64,
}

/// Extents that are read together.
struct Step {
    start: Cursor,
    /// The file of each extent, by its place in the list.
    files: Vec<usize>,
    extents: Vec<Extent>,
    /// The blocks that no earlier step has.
    loads: Vec<(BlockId, Loading)>,
}

struct Reader<'a> {
    pool: &'a Pool,
    /// Each file, and its size.
    files: Vec<(Ino, u64)>,
    digests: Vec<std::result::Result<Digest, String>>,
    next: Cursor,
    evicted: BTreeSet<GroupId>,
    /// The blocks that have been loaded, and whether each was sound.
    blocks: BTreeMap<BlockId, bool>,
}

/// Reads files that have been committed. It is quickest for files in the order of their writing.
pub fn read_from_disks(pool: &Pool, inos: &[Ino], watch: &dyn Watch) -> Result<Vec<ReadBack>> {
    let mut reader = Reader::new(pool, inos)?;
    let total_bytes: u64 = reader
        .files
        .iter()
        .fold(0, |sum, it| sum.saturating_add(it.1));
    let (mut ahead, mut behind) = (VecDeque::<Step>::new(), VecDeque::<Step>::new());
    let mut done_bytes: u64 = 0;
    loop {
        while ahead.len() < STEPS_AHEAD && reader.next.file < inos.len() {
            ahead.push_back(reader.load_step()?);
        }
        let Some(step) = ahead.pop_front() else {
            return Ok(reader.finish());
        };
        if reader.read(&step)? {
            done_bytes += step
                .extents
                .iter()
                .map(|it| it.len_bytes as u64)
                .sum::<u64>();
            behind.truncate(STEPS_BEHIND);
            behind.push_front(step);
        } else {
            // Upkeep has compacted a block, so the extents from this step on are looked up again.
            ahead.clear();
            reader.blocks.clear();
            reader.next = step.start;
        }
        watch.report("reading back", done_bytes, total_bytes)?;
    }
}

impl<'a> Reader<'a> {
    fn new(pool: &'a Pool, inos: &[Ino]) -> Result<Reader<'a>> {
        let (mut files, mut digests) = (Vec::new(), Vec::new());
        for &ino in inos {
            let inode = pool.view(|state| state.db.inode(ino))?;
            files.push((ino, inode.as_ref().map_or(0, |it| it.size_bytes)));
            let digest = inode.map(|_| Digest::default());
            digests.push(digest.ok_or_else(|| "it has been deleted".to_owned()));
        }
        Ok(Reader {
            pool,
            files,
            digests,
            next: Cursor::default(),
            evicted: BTreeSet::new(),
            blocks: BTreeMap::new(),
        })
    }

    /// Finds the next extents, and has the drives start to load their blocks.
    fn load_step(&mut self) -> Result<Step> {
        let (start, mut len_bytes) = (self.next, 0);
        let (mut files, mut extents) = (Vec::<usize>::new(), Vec::<Extent>::new());
        while len_bytes < STEP_BYTES
            && extents.len() < STEP_EXTENTS
            && let Some(&(ino, size_bytes)) = self.files.get(self.next.file)
        {
            let Cursor { file, offset } = self.next;
            let rest = offset..size_bytes;
            let mut page: Vec<Extent> = Vec::new();
            if !rest.is_empty() {
                let extents = |it: &State| it.db.extents(ino, rest.clone(), PAGE_EXTENTS);
                page = self.pool.view(extents)?;
            }
            self.next = Cursor {
                file: file + usize::from(page.is_empty()),
                offset: page.last().map_or(0, Extent::end),
            };
            for extent in page.iter().filter_map(|it| it.within(rest.clone())) {
                len_bytes += extent.len_bytes;
                files.push(file);
                extents.push(extent);
            }
        }
        if self.blocks.len() > MAX_KNOWN_BLOCKS {
            self.blocks.retain(|_, is_sound| !*is_sound);
        }
        let mut loads: Vec<(BlockId, Loading)> = Vec::new();
        for id in extents.iter().map(Extent::block) {
            if id != Extent::INLINE && !self.blocks.contains_key(&id) {
                self.blocks.insert(id, true);
                loads.push((id, self.load(id)?));
            }
        }
        Ok(Step {
            start,
            files,
            extents,
            loads,
        })
    }

    fn load(&mut self, id: BlockId) -> Result<Loading> {
        let mut spans: Vec<Span> = Vec::new();
        if let Some(location) = self.pool.view(|state| state.locate_id(id))? {
            if self.evicted.insert(location.block.group) {
                self.evict(location.block.group);
            }
            let columns = 0..location.scheme.columns();
            for cell in columns.flat_map(|column| location.scheme.cells_in(column)) {
                Span::add(&mut spans, &location, cell, 0..location.symbol_bytes);
            }
        }
        Ok(Loading::start(&spans, Client::Upkeep))
    }

    fn evict(&self, group: GroupId) {
        let drives = self.pool.view(|state| {
            let row = state.groups().row(group);
            row.map_or(Vec::new(), |row| state.members.present_in(row))
        });
        evict_all(&drives, DriveFile::Column(group));
    }

    /// Whether each drive that is there gives back its part of a block, if only after mending.
    fn is_sound(&self, id: BlockId) -> Result<bool> {
        let check = || -> Result<bool> {
            let found = self.pool.checks().block(id, true)?;
            Ok(found.is_none_or(|it| !it.lost && it.damaged.is_empty()))
        };
        if check()? {
            return Ok(true);
        }
        if let Some(block) = self.pool.view(|state| state.db.block(id))? {
            self.evict(block.group);
        }
        check()
    }

    /// False if a block of the step has been freed since it was looked up.
    fn read(&mut self, step: &Step) -> Result<bool> {
        // The pool mustn't take itself for idle, and start to tidy up what is still coming in.
        self.pool.state.lock().last_use = self.pool.elapsed();
        for (id, loading) in &step.loads {
            loading.wait();
            let is_sound = self.is_sound(*id)?;
            self.blocks.insert(*id, is_sound);
        }
        let (mut files, mut extents) = (Vec::<usize>::new(), Vec::<Extent>::new());
        for (&file, extent) in step.files.iter().zip(&step.extents) {
            if extent.block() == Extent::INLINE {
                self.digests[file] = Err("the pool has no room to put it in a block".into());
            } else if self.blocks.get(&extent.block()) == Some(&false) {
                let why = "a drive doesn't give back what was written; see `mendfs status`";
                self.digests[file] = Err(why.into());
            } else {
                files.push(file);
                extents.push(extent.clone());
            }
        }
        match read_extents(self.pool, &extents) {
            Ok(None) => return Ok(false),
            Ok(Some(contents)) => {
                for ((file, extent), bytes) in files.into_iter().zip(&extents).zip(contents) {
                    if let Ok(digest) = &mut self.digests[file] {
                        digest.add(extent.start, &bytes);
                    }
                }
            }
            Err(error @ Error::BeyondRepair(_)) => {
                for file in files {
                    self.digests[file] = Err(error.to_string());
                }
            }
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    fn finish(self) -> Vec<ReadBack> {
        let digests = self.digests.into_iter().zip(self.files);
        digests
            .map(|(digest, (_, size_bytes))| Ok(digest?.finish(size_bytes)))
            .collect()
    }
}
