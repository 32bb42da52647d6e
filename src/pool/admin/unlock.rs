//! Finding an encrypted pool's keys as it is opened.

use std::sync::Arc;

use crate::drive::{Features, PoolName};
use crate::error::{Error, Result};
use crate::meta::Counter;
use crate::pool::members::{Labelled, Scan};
use crate::pool::state::State;
use crate::seal::{Key, KeyFile, Keyring};

/// Is asked once in each opening, with `None` for a pool that isn't encrypted. Answering `None`
/// leaves an encrypted pool locked.
pub type Unlock =
    Arc<dyn Fn(Option<&KeyFile>, Option<PoolName>) -> Result<Option<Keyring>> + Send + Sync>;

/// Takes the newest key block. One that a crash left on a few drives is passed over if the pool has
/// gone on without those.
pub(super) fn unlock(scan: &mut Scan, unlock: Option<&Unlock>) -> Result<()> {
    let file_of = |drive: &Labelled| drive.label.keys.and_then(|block| block.decode());
    let is_sound = |drive: &&Labelled| {
        drive.label.keys.is_some() || !drive.label.features.has(Features::ENCRYPTED)
    };
    let newest = scan.drives.iter().filter(is_sound);
    let newest = newest.max_by_key(|drive| {
        (
            drive.label.tag.epoch,
            file_of(drive).map(|file| file.serial),
        )
    });
    let newest = newest.ok_or_else(|| {
        Error::Corrupt(
            "none of these drives has a whole copy of the pool's keys; name its other drives too"
                .into(),
        )
    })?;
    let ask = |unlock: &Unlock| unlock(file_of(newest).as_ref(), newest.label.name);
    let ring = unlock.map_or(Ok(None), ask)?;
    if let Some(block) = newest.label.keys {
        scan.state_key = ring.as_ref().map_or_else(Key::random, Keyring::state_key);
        scan.keys.set_block(block);
        ring.into_iter().for_each(|ring| scan.keys.set_ring(ring));
    }
    Ok(())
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
