//! Giving an open pool new keys, and sealing all that it has with the newest.
//!
//! Encrypting a plain pool is a rotation from key 0. Every drive gets the new key block before
//! anything is sealed with its key. Then the log is written anew, every older block is compacted,
//! which keeps snapshots and sharing, and the old keys go last.

use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use super::unlock::count_old_blocks;
use crate::error::{Error, Result};
use crate::ids::BlockId;
use crate::meta::record::Kind;
use crate::meta::{BlockCondition, Counter, Limit};
use crate::pool::Pool;
use crate::pool::block::Outcome;
use crate::pool::commit::{commit_as, mirror_step};
use crate::pool::file::empty_read_cache;
use crate::pool::journal::Journal;
use crate::pool::state::State;
use crate::seal::{Cipher, Key, KeyBlock, KeyFile, Keyring, SlotKind};

const TOO_FEW: &str = "some drives took no new keys, so either the old or the new ones will open the pool; check the drives, and mount it again";
const PAGE_BLOCKS: Limit = Limit::new(64);

/// A key block for a pool to take, and its master key.
#[derive(Clone, Serialize, Deserialize)]
pub struct NewKeys {
    block: Vec<u8>,
    master: [u8; Key::BYTES],
}

impl std::fmt::Debug for NewKeys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad("NewKeys")
    }
}

impl Drop for NewKeys {
    fn drop(&mut self) {
        self.master.zeroize();
    }
}

impl NewKeys {
    pub fn new(block: &KeyBlock, ring: &Keyring) -> NewKeys {
        NewKeys {
            block: block.0.to_vec(),
            master: ring.master().0,
        }
    }

    /// Refuses a block that doesn't follow `old`, as it could lack a key that is in use.
    pub(super) fn open(&self, old: Option<KeyFile>) -> Result<(KeyBlock, Keyring)> {
        let open = || {
            let block = KeyBlock(self.block[..].try_into().ok()?);
            let file = block
                .decode()
                .filter(|file| file.serial == old.map_or(1, |old| old.serial + 1))?;
            Some((block, file.open(&Key(self.master))?))
        };
        open().ok_or_else(|| {
            Error::Refused("the pool's keys have changed meanwhile; run the command again".into())
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SlotStatus {
    pub name: String,
    pub kind: SlotKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EncryptionStatus {
    pub cipher: Cipher,
    pub locked: bool,
    pub slots: Vec<SlotStatus>,
    /// The stored data that is still plain, or under an older master key.
    pub old_key_bytes: u64,
    /// `encrypt` or `key rotate` is yet to finish.
    pub resealing: bool,
}

impl EncryptionStatus {
    pub(super) fn of(state: &State) -> Option<EncryptionStatus> {
        let file = state.db.keys().block()?.decode()?;
        let is_counted = state.db.counter(Counter::DataKey) == u64::from(file.current);
        let all_bytes: u64 = state.groups().sums().usage.payload_bytes.iter().sum();
        Some(EncryptionStatus {
            cipher: file.cipher,
            locked: state.db.keys().is_locked(),
            old_key_bytes: if is_counted {
                state.db.counter(Counter::OldKeyBytes)
            } else {
                all_bytes
            },
            resealing: file.is_resealing,
            slots: file
                .slots
                .into_iter()
                .map(|it| SlotStatus {
                    name: it.name,
                    kind: it.kind,
                })
                .collect(),
        })
    }
}

pub struct Encryption<'a>(pub &'a Pool);

impl Encryption<'_> {
    fn file(&self) -> Option<KeyFile> {
        self.0.keys.block()?.decode()
    }

    /// Refuses what [`Encryption::put_keys`] would, and changes nothing.
    pub fn validate(&self, new: &NewKeys) -> Result<(KeyBlock, Keyring)> {
        let (block, ring) = new.open(self.file())?;
        let down = self.0.view(|state| state.members.name_down());
        if self.0.keys.is_locked() {
            return Err(Error::Locked);
        } else if self
            .0
            .keys
            .ring()
            .is_some_and(|old| ring.key(old.current()) != Some(old.master()))
        {
            return Err(Error::Refused(
                "the new keys lack the pool's master key".into(),
            ));
        } else if ring.current() != self.0.keys.current() && !down.is_empty() {
            return Err(Error::Refused(format!(
                "a new master key needs every drive, and the pool lacks {down}; bring that back, or replace it"
            )));
        }
        Ok((block, ring))
    }

    /// It is durable when it returns. With a new master key, [`Encryption::step`] has work to do.
    pub fn put_keys(&self, new: &NewKeys) -> Result<()> {
        let mut journal = self.0.journal.lock();
        let (block, ring) = self.validate(new)?;
        let is_safe = self.install(&mut journal, block, ring)?;
        is_safe
            .then_some(())
            .ok_or(Error::Unwritable(TOO_FEW.into()))
    }

    /// Returns whether enough drives have the block to survive the losses that the pool does. Nothing
    /// is ever sealed with a master key that they haven't.
    fn install(&self, journal: &mut Journal, block: KeyBlock, ring: Keyring) -> Result<bool> {
        let pool = self.0;
        drop(pool.lock_writable()?);
        // A commit that has failed must be made with the key that it was cut under.
        commit_as(pool, journal, Kind::Commit, true)?;
        let labelled = journal
            .labels()
            .with_keys(block)
            .write(&pool.state, |member| !member.is_down());
        let mut state = pool.state.lock();
        let working = state.members.count() - state.members.down_count();
        let is_safe = labelled >= working.min(state.settings.redundancy.copies())
            && state.members.lacks_quorum().is_none();
        let state_key = Some(ring.state_key()).filter(|_| ring.current() != pool.keys.current());
        if state_key.is_some() && !is_safe {
            state.gate.shut_for_good(TOO_FEW.into());
            return Err(Error::Unwritable(TOO_FEW.into()));
        }
        pool.keys.set_ring(ring);
        pool.keys.set_block(block);
        if let Some(key) = state_key {
            journal.restart_checkpoint();
            count_old_blocks(&mut state);
            state.db.change_state_key(key)?;
        }
        if labelled < working {
            log::warn!(
                "a drive took no new keys, and keeps the old ones until it is next written to"
            );
        }
        Ok(is_safe)
    }

    /// Writes the key block anew, with the same slots. It changes nothing if the master key has
    /// been replaced meanwhile.
    fn amend(&self, current: u32, change: impl FnOnce(Keyring) -> Keyring) -> Result<()> {
        let mut journal = self.0.journal.lock();
        let file = self.file().filter(|file| file.current == current);
        let ring = file
            .as_ref()
            .zip(self.0.keys.ring())
            .and_then(|(file, ring)| file.open(ring.master()));
        let Some((file, ring)) = file.zip(ring.map(change)) else {
            return Ok(());
        };
        let block = KeyBlock::new(file.serial + 1, &ring, &file.slots).map_err(Error::Refused)?;
        // The block before it opens the pool as well.
        self.install(&mut journal, block, ring).map(drop)
    }

    /// Does a piece of what a new master key calls for. `after` is the last block that was looked
    /// at. `None` once it is all done.
    pub fn step(&self, after: &mut BlockId) -> Result<Option<Outcome>> {
        let pool = self.0;
        let Some(ring) = pool.keys.ring().filter(|ring| ring.is_resealing) else {
            return Ok(None);
        };
        let current = ring.current();
        let [log_key, old_bytes] = pool
            .view(|state| [Counter::LogKey, Counter::OldKeyBytes].map(|it| state.db.counter(it)));
        if log_key != u64::from(current) || ring.allows_plain_rows {
            self.seal_log(current)?;
        } else if old_bytes > 0 {
            return self.seal_block(current, after).map(Some);
        } else if pool.view(|state| state.members.down_count()) > 0 {
            // A drive that is away keeps what it had, and a read cache is emptied only here.
            return Ok(Some(Outcome::Failed));
        } else {
            // A crash may undo the last commit, and the one before must not need an old key either.
            pool.commit_and_reclaim()?;
            empty_read_cache(pool);
            self.amend(current, |ring| ring.retired())?;
        }
        Ok(Some(Outcome::Done))
    }

    fn seal_log(&self, current: u32) -> Result<()> {
        let pool = self.0;
        pool.checkpoint()?;
        let mut journal = pool.journal.lock();
        journal.raise_floor();
        while mirror_step(pool, journal.chain(), None) {}
        pool.lock_writable()?
            .db
            .set_counter(Counter::LogKey, current.into());
        drop(journal);
        self.amend(current, |mut ring| {
            ring.allows_plain_rows = false;
            ring
        })
    }

    /// A block that is beyond repair keeps its key, and so keeps that from being retired.
    fn seal_block(&self, current: u32, after: &mut BlockId) -> Result<Outcome> {
        let page = self
            .0
            .view(|state| state.db.blocks_after(*after, PAGE_BLOCKS))?;
        let old = page
            .iter()
            .find(|it| it.key != current && it.condition != BlockCondition::Lost);
        let Some(last) = old.or(page.last()) else {
            *after = BlockId(0);
            return Ok(Outcome::Failed);
        };
        let mover = self.0.mover();
        if old.is_some() && mover.with_room(|| mover.compact(last.id, &[]))? == Outcome::NoRoom {
            return Ok(Outcome::NoRoom);
        }
        *after = last.id;
        Ok(Outcome::Done)
    }
}
