//! What an open pool knows of its keys.

use std::sync::Arc;

use parking_lot::RwLock;

use super::block::KeyBlock;
use super::ring::{KeyNumber, Keyring};

#[derive(Default)]
struct Held {
    block: Option<Box<KeyBlock>>,
    ring: Option<Arc<Keyring>>,
}

/// All the parts of a pool share one. A plain pool has no block, and a
/// locked one no ring.
#[derive(Clone, Default)]
pub struct Keys(Arc<RwLock<Held>>);

impl Keys {
    pub fn block(&self) -> Option<KeyBlock> {
        self.0.read().block.as_deref().copied()
    }

    pub fn ring(&self) -> Option<Arc<Keyring>> {
        self.0.read().ring.clone()
    }

    pub fn is_locked(&self) -> bool {
        let held = self.0.read();
        held.block.is_some() && held.ring.is_none()
    }

    /// That of the key for new data.
    pub fn current(&self) -> KeyNumber {
        self.0.read().ring.as_ref().map_or(0, |ring| ring.current())
    }

    pub fn set_block(&self, block: KeyBlock) {
        self.0.write().block = Some(Box::new(block));
    }

    /// Keys that it retires stay in memory, for the reads that are under way.
    pub fn set_ring(&self, mut ring: Keyring) {
        let held = &mut self.0.write().ring;
        held.iter().for_each(|old| ring.adopt_keys(old));
        *held = Some(Arc::new(ring));
    }
}
