//! The logs that together hold the metadata.
//!
//! Usually that is one log, which starts with a checkpoint. A log that can't be appended to
//! is *continued* by a new one, whose first record names it as a *base*. That takes a moment,
//! whereas a checkpoint takes as long as the metadata is large.

use std::sync::Arc;

use super::log::Tip;
use crate::drive::{DriveFile, DriveHandle, Generation};
use crate::ids::PoolId;
use crate::wire::{Reader, Writer};

/// The most bases that a log may have.
pub const MAX_BASES: usize = 8;

/// One log of a chain. Only its first `len_bytes` count.
#[derive(Clone)]
pub struct Link {
    pub generation: Generation,
    pub len_bytes: u64,
    /// The drives that have any part of this log.
    pub copies: Vec<Arc<DriveHandle>>,
    /// The drives that have all of it as far as is known, except perhaps the newest commit.
    pub holders: Vec<Arc<DriveHandle>>,
}

#[derive(Clone)]
pub struct Chain {
    pool: PoolId,
    /// The length of the checkpoint that the first log starts with.
    checkpoint_bytes: u64,
    /// Oldest first.
    links: Vec<Link>,
}

impl Chain {
    pub fn empty(pool: PoolId) -> Chain {
        Chain {
            pool,
            checkpoint_bytes: 0,
            links: Vec::new(),
        }
    }

    pub(super) fn pool(&self) -> PoolId {
        self.pool
    }

    pub fn links(&self) -> &[Link] {
        &self.links
    }

    pub(super) fn links_mut(&mut self) -> &mut [Link] {
        &mut self.links
    }

    /// All the logs but the newest.
    pub fn bases(&self) -> &[Link] {
        self.links.split_last().map_or(&[], |(_, bases)| bases)
    }

    pub fn has_bases(&self) -> bool {
        !self.bases().is_empty()
    }

    pub fn contains(&self, generation: Generation) -> bool {
        self.links.iter().any(|link| link.generation == generation)
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.checkpoint_bytes
    }

    pub fn len_bytes(&self) -> u64 {
        self.links.iter().map(|link| link.len_bytes).sum()
    }

    /// Makes the chain end with the commit `tip`, which is in its newest log or starts the next.
    pub fn end_with(
        &mut self,
        tip: Tip,
        copies: Vec<Arc<DriveHandle>>,
        holders: Vec<Arc<DriveHandle>>,
    ) {
        let generation = tip.at.generation;
        self.links.pop_if(|last| last.generation == generation);
        if self.links.is_empty() {
            self.checkpoint_bytes = tip.header.checkpoint_bytes;
        }
        self.links.push(Link {
            generation,
            len_bytes: tip.end().offset,
            copies,
            holders,
        });
    }

    /// Shortens the chain to leave out its last commit, `tip`.
    pub fn end_before(&mut self, tip: Tip) {
        if let Some(last) = self.links.last_mut() {
            last.len_bytes = tip.at.offset;
        }
    }

    /// Gives a drive that has come back its `new` handle in each log that is still among `files`.
    pub fn note_return(
        &mut self,
        old: &Arc<DriveHandle>,
        new: &Arc<DriveHandle>,
        files: &[DriveFile],
    ) {
        let is_kept = |link: &&mut Link| files.contains(&DriveFile::Log(link.generation));
        for link in self.links.iter_mut().filter(is_kept) {
            let drives = link.copies.iter_mut().chain(&mut link.holders);
            drives
                .filter(|drive| Arc::ptr_eq(drive, old))
                .for_each(|drive| *drive = new.clone());
        }
    }

    /// The body of the record with which a continuation names this chain as its bases.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.int(self.checkpoint_bytes);
        for link in &self.links {
            link.generation.write(&mut out);
            out.int(link.len_bytes);
        }
        out.0
    }

    /// Reads what [`Chain::encode`] wrote. The links have no drives yet. `None` if it is malformed.
    pub fn decode(pool: PoolId, body: &[u8]) -> Option<Chain> {
        let mut fields = Reader(body);
        let length = |fields: &mut Reader<'_>| fields.int().filter(|bytes: &u64| *bytes < 1 << 48);
        let mut chain = Chain {
            checkpoint_bytes: length(&mut fields)?,
            ..Chain::empty(pool)
        };
        while !fields.is_empty() && chain.links.len() < MAX_BASES {
            chain.links.push(Link {
                generation: Generation::read(&mut fields)?,
                len_bytes: length(&mut fields)?,
                copies: Vec::new(),
                holders: Vec::new(),
            });
        }
        (fields.is_empty() && !chain.links.is_empty()).then_some(chain)
    }
}
