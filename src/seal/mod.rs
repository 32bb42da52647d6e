//! Encryption: one primitive, the keys of an encrypted pool, and the secrets that unlock those.

mod block;
mod key;
mod ring;
mod secret;

pub use block::{KeyBlock, KeyFile, MAX_SLOTS, Slot, SlotKind};
pub use key::{Cipher, Key, Opener, Salt, Seal, Tag, random};
pub use ring::{KeyNumber, Keyring, Keys};
pub use secret::Secret;
