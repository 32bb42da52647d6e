//! Finding an encrypted pool's keys as it is opened.

use std::cell::RefCell;
use std::sync::Arc;

use crate::drive::label::Label;
use crate::drive::{Features, PoolName};
use crate::error::{Error, Result};
use crate::meta::Counter;
use crate::pool::members::Scan;
use crate::pool::state::State;
use crate::seal::{KeyBlock, KeyFile, Keyring, Keys};

/// Is asked once for each key block that an opening meets, and with `None` for a pool that isn't
/// encrypted. Answering `None` leaves an encrypted pool locked.
pub type Unlock =
    Arc<dyn Fn(Option<&KeyFile>, Option<PoolName>) -> Result<Option<Keyring>> + Send + Sync>;

type Answer = std::result::Result<Option<Keyring>, String>;

/// Finds the keys of each set of drives that an opening tries, since copies of a pool may have
/// different ones.
pub(super) struct Keyholder<'a> {
    unlock: Option<&'a Unlock>,
    needs_key: bool,
    answers: RefCell<Vec<(Option<KeyBlock>, Answer)>>,
}

impl<'a> Keyholder<'a> {
    pub fn new(unlock: Option<&'a Unlock>, needs_key: bool) -> Keyholder<'a> {
        Keyholder {
            unlock,
            needs_key,
            answers: RefCell::default(),
        }
    }

    /// Takes the newest key block. One that a crash left on a few drives is passed over if the pool
    /// has gone on without those.
    pub fn keys_of(&self, scan: &Scan) -> Result<Keys> {
        let is_sound = |it: &&Label| it.keys.is_some() || !it.features.has(Features::ENCRYPTED);
        let age = |it: &&Label| {
            (
                it.tag.epoch,
                it.keys
                    .and_then(|block| block.decode())
                    .map(|file| file.serial),
            )
        };
        let newest = scan
            .drives
            .iter()
            .map(|it| &it.label)
            .filter(is_sound)
            .max_by_key(age);
        let why =
            "none of these drives has a whole copy of the pool's keys; name its other drives too";
        let newest = newest.ok_or_else(|| Error::Corrupt(why.into()))?;
        let (keys, ring) = (Keys::default(), self.answer(newest).map_err(Error::NoKey)?);
        newest
            .keys
            .into_iter()
            .for_each(|block| keys.set_block(block));
        ring.into_iter().for_each(|ring| keys.set_ring(ring));
        if self.needs_key && keys.is_locked() {
            Err(Error::Locked)
        } else {
            Ok(keys)
        }
    }

    fn answer(&self, label: &Label) -> Answer {
        let mut answers = self.answers.borrow_mut();
        if let Some((_, known)) = answers.iter().find(|(block, _)| *block == label.keys) {
            return known.clone();
        }
        let file = label.keys.and_then(|block| block.decode());
        let answer = self
            .unlock
            .map_or(Ok(None), |unlock| unlock(file.as_ref(), label.name));
        let answer = answer.map_err(|error| error.to_string());
        answers.push((label.keys, answer.clone()));
        answer
    }
}

/// After a new master key, every block has an old one.
pub(super) fn count_old_blocks(state: &mut State) {
    let current = u64::from(state.db.keys().current());
    if state.db.keys().block().is_some() {
        state.space.note_sealed();
    }
    if current > 0 && current != state.db.counter(Counter::DataKey) {
        let payload_bytes: u64 = state.groups().sums().usage.payload_bytes.iter().sum();
        state.db.set_counter(Counter::DataKey, current);
        state.db.set_counter(Counter::OldKeyBytes, payload_bytes);
    }
}
