//! Encryption: one primitive, the keys of an encrypted pool, and the secrets that unlock those.

mod block;
mod key;
mod keys;
mod ring;
mod secret;

pub use block::{KeyBlock, KeyFile, MAX_SLOTS, Slot, SlotKind};
pub use key::{Cipher, Key, Opener, Salt, Seal, Tag, random};
pub use keys::Keys;
pub use ring::{KeyNumber, Keyring};
pub use secret::Secret;
