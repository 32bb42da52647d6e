//! Sealing: encrypting bytes so that any change to them is noticed.
//!
//! Each seal draws a salt from the kernel, and uses a key that is derived from that. Nothing is
//! counted, so no crash and no copy of a pool can make it use a key twice.

use std::fmt;

use aws_lc_rs::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub type Salt = [u8; 16];
pub type Tag = [u8; 16];
/// What it takes, besides the key, to open some sealed bytes: a salt, and then a tag.
pub type Seal = [u8; size_of::<Salt>() + size_of::<Tag>()];

pub fn random<const BYTES: usize>() -> [u8; BYTES] {
    let mut bytes: [u8; BYTES] = [0; BYTES];
    getrandom::fill(&mut bytes).expect("Linux always has random bytes");
    bytes
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Cipher {
    /// AES-256-GCM
    Aes,
    /// ChaCha20-Poly1305
    Chacha,
}

impl Cipher {
    /// The quicker on this processor.
    pub fn native() -> Cipher {
        #[cfg(target_arch = "x86_64")]
        let has_aes = std::arch::is_x86_feature_detected!("aes");
        #[cfg(target_arch = "aarch64")]
        let has_aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let has_aes = false;
        if has_aes { Cipher::Aes } else { Cipher::Chacha }
    }
}

impl fmt::Display for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// The key of one salt. Each `number` may be sealed under it only once.
pub struct Opener(LessSafeKey);

fn nonce(number: u64) -> Nonce {
    let mut nonce: [u8; 12] = [0; 12];
    nonce[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Opener {
    pub fn seal(&self, number: u64, bytes: &mut [u8]) -> Tag {
        let tag = self
            .0
            .seal_in_place_separate_tag(nonce(number), Aad::empty(), bytes);
        let tag = tag.expect("nothing that is sealed is near 64 GiB");
        tag.as_ref()
            .try_into()
            .expect("both ciphers have tags of 16 bytes")
    }

    /// Decrypts into `out`, which is as long as `sealed`. After `None`, that holds nothing of use.
    pub fn open(&self, number: u64, tag: &[u8], sealed: &[u8], out: &mut [u8]) -> Option<()> {
        self.0
            .open_separate_gather(nonce(number), Aad::empty(), sealed, tag, out)
            .ok()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub [u8; Key::BYTES]);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad("Key")
    }
}

impl Key {
    pub const BYTES: usize = 32;

    pub fn random() -> Key {
        Key(random())
    }

    pub(super) fn derive(&self, salt: &Salt, purpose: &[u8]) -> Key {
        Key(blake3::Hasher::new_keyed(&self.0)
            .update(salt)
            .update(purpose)
            .finalize()
            .into())
    }

    pub(super) fn opener(&self, cipher: Cipher, salt: &Salt, purpose: &[u8]) -> Opener {
        let algorithm = match cipher {
            Cipher::Aes => &AES_256_GCM,
            Cipher::Chacha => &CHACHA20_POLY1305,
        };
        let key = Zeroizing::new(self.derive(salt, purpose).0);
        Opener(LessSafeKey::new(
            UnboundKey::new(algorithm, &*key).expect("both keys have 32 bytes"),
        ))
    }

    /// Encrypts metadata in place, with ChaCha20, which is quick on every processor. The bytes open
    /// only for the same `purpose`.
    pub fn seal(&self, purpose: &[u8], bytes: &mut [u8]) -> Seal {
        let salt: Salt = random();
        let tag = self.opener(Cipher::Chacha, &salt, purpose).seal(0, bytes);
        std::array::from_fn(|index| [salt, tag].as_flattened()[index])
    }

    /// See [`Opener::open`].
    pub fn open(&self, purpose: &[u8], seal: &Seal, sealed: &[u8], out: &mut [u8]) -> Option<()> {
        let (salt, tag) = seal.split_first_chunk()?;
        self.opener(Cipher::Chacha, salt, purpose)
            .open(0, tag, sealed, out)
    }

    /// After `None`, `bytes` holds nothing of use.
    pub fn open_in_place(&self, purpose: &[u8], seal: &Seal, bytes: &mut [u8]) -> Option<()> {
        let (salt, tag) = seal.split_first_chunk()?;
        let Opener(key) = self.opener(Cipher::Chacha, salt, purpose);
        let opened = key.open_in_place_separate_tag(nonce(0), Aad::empty(), tag, bytes);
        opened.ok().map(drop)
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
