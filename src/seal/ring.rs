//! An encrypted pool's master keys, once it is unlocked.

use std::collections::BTreeMap;
use std::sync::Arc;

use zeroize::Zeroize;

use super::key::{Cipher, Key, Opener, Salt};
use super::secret::forbid_dumps;

/// Master keys are numbered from 1. Data with the number 0 is plain.
pub type KeyNumber = u32;

/// A key that stays out of swap where the system allows, and is wiped when it is dropped.
pub(super) struct MasterKey(Box<Key>);

impl MasterKey {
    fn new(key: Key) -> MasterKey {
        forbid_dumps();
        let mut key = Box::new(key);
        // SAFETY: the range is that of a live allocation. A refusal, as at the limit on locked
        // memory, leaves the key as exposed to swap as the files' contents are anyway.
        let _ = unsafe { rustix::mm::mlock((&raw mut *key).cast(), Key::BYTES) };
        MasterKey(key)
    }
}

impl Drop for MasterKey {
    fn drop(&mut self) {
        self.0.0.zeroize();
    }
}

#[derive(Clone)]
pub struct Keyring {
    pub cipher: Cipher,
    /// The last is the one for new data. The others are yet to be retired.
    keys: BTreeMap<KeyNumber, Arc<MasterKey>>,
    /// The log may have plain rows of the tree, as the pool is still being encrypted.
    pub allows_plain_rows: bool,
    /// Some data may still be plain, or under an older key.
    pub is_resealing: bool,
}

impl Keyring {
    /// For a new pool, or one that `has_data` in the clear.
    pub fn new(cipher: Cipher, has_data: bool) -> Keyring {
        Keyring {
            allows_plain_rows: has_data,
            is_resealing: has_data,
            ..Keyring::of(cipher, [(1, Key::random())])
        }
    }

    pub(super) fn of(cipher: Cipher, keys: impl IntoIterator<Item = (KeyNumber, Key)>) -> Keyring {
        let keys = keys
            .into_iter()
            .map(|(number, key)| (number, Arc::new(MasterKey::new(key))));
        Keyring {
            cipher,
            keys: keys.collect(),
            allows_plain_rows: false,
            is_resealing: false,
        }
    }

    pub fn rotated(&self) -> Keyring {
        let mut next = Keyring {
            is_resealing: true,
            ..self.clone()
        };
        next.keys
            .insert(self.current() + 1, Arc::new(MasterKey::new(Key::random())));
        next
    }

    /// Without the older keys.
    pub fn retired(&self) -> Keyring {
        Keyring::of(
            self.cipher,
            self.all().last().map(|(number, key)| (number, *key)),
        )
    }

    pub(super) fn adopt_keys(&mut self, other: &Keyring) {
        self.keys.extend(other.keys.clone());
    }

    pub fn current(&self) -> KeyNumber {
        self.keys.last_key_value().map_or(0, |(number, _)| *number)
    }

    pub fn key(&self, number: KeyNumber) -> Option<&Key> {
        self.keys.get(&number).map(|key| &*key.0)
    }

    pub fn master(&self) -> &Key {
        self.key(self.current()).expect("a ring has a key")
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (KeyNumber, &Key)> {
        self.keys.iter().map(|(number, key)| (*number, &*key.0))
    }

    /// The key of the frames that were packed with a salt.
    pub fn for_frames(&self, number: KeyNumber, salt: &Salt) -> Option<Opener> {
        Some(self.key(number)?.opener(self.cipher, salt, b"frames"))
    }

    pub fn state_key(&self) -> Key {
        self.master().derive(&Salt::default(), b"state")
    }
}
