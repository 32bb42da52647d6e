//! Sealing: encrypting bytes so that any change to them is noticed.
//!
//! Each seal draws a salt from the kernel, and uses a key that is derived from that. Nothing is
//! counted, so no crash and no copy of a pool can make it use a key twice.

use std::fmt;

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

const SALT_BYTES: usize = 16;
const TAG_BYTES: usize = 16;

fn random<const BYTES: usize>() -> [u8; BYTES] {
    let mut bytes: [u8; BYTES] = [0; BYTES];
    getrandom::fill(&mut bytes).expect("Linux always has random bytes");
    bytes
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub [u8; Key::BYTES]);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad("Key")
    }
}

/// What it takes, besides the key, to open some sealed bytes: a salt, and then a tag.
pub type Seal = [u8; SALT_BYTES + TAG_BYTES];

impl Key {
    pub const BYTES: usize = 32;

    pub fn random() -> Key {
        Key(random())
    }

    /// ChaCha20 is quick on every processor, also on those that have no instructions for AES.
    fn derive(&self, salt: &[u8], purpose: &[u8]) -> (LessSafeKey, Nonce) {
        let key = blake3::Hasher::new_keyed(&self.0)
            .update(salt)
            .update(purpose)
            .finalize();
        let key =
            UnboundKey::new(&CHACHA20_POLY1305, key.as_bytes()).expect("both keys have 32 bytes");
        (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
    }

    /// Encrypts in place. The bytes open only for the same `purpose`.
    pub fn seal(&self, purpose: &[u8], bytes: &mut [u8]) -> Seal {
        let mut seal: Seal = [0; _];
        let (salt, tag) = seal.split_at_mut(SALT_BYTES);
        salt.copy_from_slice(&random::<SALT_BYTES>());
        let (key, nonce) = self.derive(salt, purpose);
        let made = key.seal_in_place_separate_tag(nonce, Aad::empty(), bytes);
        tag.copy_from_slice(
            made.expect("nothing that is sealed is near 256 GiB")
                .as_ref(),
        );
        seal
    }

    /// Decrypts into `out`, which is as long as `sealed`. After `None`, that holds nothing of use.
    pub fn open(&self, purpose: &[u8], seal: &Seal, sealed: &[u8], out: &mut [u8]) -> Option<()> {
        let (salt, tag) = seal.split_at(SALT_BYTES);
        let (key, nonce) = self.derive(salt, purpose);
        key.open_separate_gather(nonce, Aad::empty(), sealed, tag, out)
            .ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_open_only_unchanged_with_their_key_seal_and_purpose() {
        let (key, plain) = (Key::random(), *b"the bank's PIN");
        let [(seal, sealed), again] =
            [plain; 2].map(|mut bytes| (key.seal(b"page", &mut bytes), bytes));
        assert!(sealed != plain && sealed != again.1 && seal != again.0);
        let open = |key: Key, purpose: &[u8], seal: Seal, sealed: [u8; 14]| {
            let mut out = [0; 14];
            key.open(purpose, &seal, &sealed, &mut out).map(|()| out)
        };
        assert_eq!(open(key, b"page", seal, sealed), Some(plain));
        assert_eq!(open(Key::random(), b"page", seal, sealed), None);
        assert_eq!(open(key, b"stamp", seal, sealed), None);
        for index in 0..seal.len() + sealed.len() {
            let (mut seal, mut sealed) = (seal, sealed);
            *seal.iter_mut().chain(&mut sealed).nth(index).unwrap() ^= 1;
            assert_eq!(open(key, b"page", seal, sealed), None);
        }
    }
}
