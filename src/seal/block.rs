//! The key block, which follows the label on every drive of an encrypted pool.
//!
//! Each of its slots wraps the current master key. That key seals the older ones, and so
//! authenticates everything before them.

use std::fmt;

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;
use zeroize::Zeroizing;

use super::key::{Cipher, Key, Salt, Seal, random};
use super::ring::{KeyNumber, Keyring};
use super::secret::Secret;
use crate::wire::{Reader, Writer};

pub const MAX_SLOTS: usize = 16;
const MAX_NAME_BYTES: usize = 32;
const MAX_OLD_KEYS: usize = 8;
/// The work of Argon2id for a new passphrase, and the most that a block may ask for.
const MEMORY_KIB: u32 = 256 << 10;
const PASSES: u32 = 4;
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 16;

const CIPHERS: [Cipher; 2] = [Cipher::Aes, Cipher::Chacha];
const KINDS: [SlotKind; 3] = [SlotKind::Passphrase, SlotKind::Key, SlotKind::Recovery];

/// A [`KeyFile`] as it is stored: a checksum, its fields, and zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyBlock(pub [u8; KeyBlock::BYTES]);

impl fmt::Debug for KeyBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad("KeyBlock")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SlotKind {
    Passphrase,
    Key,
    Recovery,
}

#[derive(Clone, Debug)]
pub struct Slot {
    pub name: String,
    pub kind: SlotKind,
    memory_kib: u32,
    passes: u32,
    salt: Salt,
    seal: Seal,
    wrapped: [u8; Key::BYTES],
}

impl Slot {
    /// Its kind follows from the secret, unless that `is_recovery`.
    pub fn new(
        name: &str,
        secret: &Secret,
        is_recovery: bool,
        ring: &Keyring,
    ) -> Result<Slot, String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        let kind = match secret.expose().len() {
            _ if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.chars().all(is_plain) => {
                return Err(format!(
                    "a key's name has 1 to {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores"
                ));
            }
            0 => return Err("the passphrase is empty".into()),
            _ if is_recovery => SlotKind::Recovery,
            _ if secret.is_text() => SlotKind::Passphrase,
            Key::BYTES.. => SlotKind::Key,
            _ => {
                return Err(format!(
                    "a key must be a passphrase in UTF-8, or at least {} random bytes",
                    Key::BYTES
                ));
            }
        };
        let mut slot = Slot {
            name: name.into(),
            kind,
            memory_kib: MEMORY_KIB,
            passes: PASSES,
            salt: random(),
            seal: [0; _],
            wrapped: ring.master().0,
        };
        let key = slot
            .key_of(secret)
            .ok_or("there isn't the memory to hash the passphrase")?;
        slot.seal = key.seal(b"slot", &mut slot.wrapped);
        Ok(slot)
    }

    fn key_of(&self, secret: &Secret) -> Option<Key> {
        let mut key = Key([0; Key::BYTES]);
        match self.kind {
            SlotKind::Key => key = secret.as_key(),
            SlotKind::Recovery => key = secret.as_recovery_key(),
            SlotKind::Passphrase if !secret.is_text() => return None,
            SlotKind::Passphrase => {
                let params = Params::new(self.memory_kib, self.passes, 1, None).ok()?;
                let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
                argon2
                    .hash_password_into(secret.expose(), &self.salt, &mut key.0)
                    .ok()?;
            }
        }
        Some(key)
    }

    /// The master key, if this is the slot's secret.
    pub fn open(&self, secret: &Secret) -> Option<Key> {
        let mut master = Key([0; Key::BYTES]);
        self.key_of(secret)?
            .open(b"slot", &self.seal, &self.wrapped, &mut master.0)?;
        Some(master)
    }

    fn write(&self, out: &mut Writer) {
        let kind = KINDS.iter().take_while(|kind| **kind != self.kind).count() as u64;
        out.bytes(self.name.as_bytes())
            .int(kind)
            .int(self.memory_kib)
            .int(self.passes);
        out.0
            .extend([&self.salt[..], &self.seal, &self.wrapped].concat());
    }

    fn read(fields: &mut Reader<'_>) -> Option<Slot> {
        let name = fields
            .bytes()
            .filter(|name| name.len() <= MAX_NAME_BYTES && name.iter().all(u8::is_ascii_graphic))?;
        Some(Slot {
            name: str::from_utf8(name).ok()?.into(),
            kind: *KINDS.get(fields.int::<usize>()?)?,
            memory_kib: fields.int().filter(|kib| *kib <= MAX_MEMORY_KIB)?,
            passes: fields.int().filter(|passes| *passes <= MAX_PASSES)?,
            salt: array(fields)?,
            seal: array(fields)?,
            wrapped: array(fields)?,
        })
    }
}

fn array<const BYTES: usize>(fields: &mut Reader<'_>) -> Option<[u8; BYTES]> {
    fields.take(BYTES)?.try_into().ok()
}

/// What a block says. Nothing of it is known to be true until [`KeyFile::open`] has passed.
#[derive(Clone, Debug)]
pub struct KeyFile {
    /// Each change raises it.
    pub serial: u64,
    pub cipher: Cipher,
    pub current: KeyNumber,
    pub allows_plain_rows: bool,
    pub is_resealing: bool,
    pub slots: Vec<Slot>,
    /// The bytes of all the fields above.
    head: Vec<u8>,
    seal: Seal,
    old_keys: Vec<u8>,
}

impl KeyBlock {
    pub const BYTES: usize = 3072;

    /// The slots must wrap the ring's current key.
    pub fn new(serial: u64, ring: &Keyring, slots: &[Slot]) -> Result<KeyBlock, String> {
        let old = || ring.all().filter(|(number, _)| *number != ring.current());
        if slots.len() > MAX_SLOTS {
            return Err(format!(
                "a pool may have at most {MAX_SLOTS} keys; first remove one"
            ));
        } else if old().count() > MAX_OLD_KEYS {
            return Err(format!(
                "{MAX_OLD_KEYS} earlier master keys are still in use; let `mendfs encrypt` finish with those first"
            ));
        }
        let mut out = Writer::default();
        out.int(serial)
            .int(ring.cipher == CIPHERS[1])
            .int(ring.current());
        out.int(ring.allows_plain_rows)
            .int(ring.is_resealing)
            .int(slots.len() as u64);
        slots.iter().for_each(|slot| slot.write(&mut out));
        let mut keys: Vec<u8> = Vec::with_capacity(KeyBlock::BYTES);
        for (number, key) in old() {
            keys.extend(number.to_le_bytes().iter().chain(&key.0));
        }
        let seal = ring
            .master()
            .seal(&[b"keys", &out.0[..]].concat(), &mut keys);
        out.0.extend(seal);
        out.bytes(&keys);
        let mut block = KeyBlock([0; KeyBlock::BYTES]);
        let (sum, body) = block.0.split_at_mut(8);
        body[..out.0.len()].copy_from_slice(&out.0);
        sum.copy_from_slice(&XxHash3_64::oneshot(body).to_le_bytes());
        Ok(block)
    }

    /// `None` if it is damaged.
    pub fn decode(&self) -> Option<KeyFile> {
        let (sum, body) = self.0.split_first_chunk::<8>()?;
        (XxHash3_64::oneshot(body) == u64::from_le_bytes(*sum)).then_some(())?;
        let mut fields = Reader(body);
        let flag = |fields: &mut Reader<'_>| fields.int::<u8>().map(|flag| flag != 0);
        Some(KeyFile {
            serial: fields.int().filter(|serial| *serial < u64::MAX / 2)?,
            cipher: *CIPHERS.get(fields.int::<usize>()?)?,
            current: fields
                .int()
                .filter(|number| (1..u32::MAX / 2).contains(number))?,
            allows_plain_rows: flag(&mut fields)?,
            is_resealing: flag(&mut fields)?,
            slots: (0..fields.int().filter(|count| *count <= MAX_SLOTS)?)
                .map(|_| Slot::read(&mut fields))
                .collect::<Option<_>>()?,
            head: body[..body.len() - fields.0.len()].to_vec(),
            seal: array(&mut fields)?,
            old_keys: fields.bytes()?.to_vec(),
        })
    }
}

impl KeyFile {
    /// The slot that a secret opens, and the master key. The quick slots are tried first.
    pub fn find_slot(&self, secret: &Secret) -> Option<(&Slot, Key)> {
        let mut slots: Vec<&Slot> = self.slots.iter().collect();
        slots.sort_by_key(|slot| slot.kind == SlotKind::Passphrase);
        slots
            .into_iter()
            .find_map(|slot| Some((slot, slot.open(secret)?)))
    }

    /// `None` if this isn't its master key, or the block has been changed.
    pub fn open(&self, master: &Key) -> Option<Keyring> {
        let mut old = Zeroizing::new(vec![0; self.old_keys.len()]);
        master.open(
            &[b"keys", &self.head[..]].concat(),
            &self.seal,
            &self.old_keys,
            &mut old,
        )?;
        let key = |entry: &[u8; 4 + Key::BYTES]| {
            let (number, key) = entry.split_first_chunk()?;
            Some((KeyNumber::from_le_bytes(*number), Key(key.try_into().ok()?)))
        };
        let keys = old.as_chunks().0.iter().filter_map(key);
        let mut ring = Keyring::of(self.cipher, keys.chain([(self.current, *master)]));
        (ring.allows_plain_rows, ring.is_resealing) = (self.allows_plain_rows, self.is_resealing);
        Some(ring)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(byte: u8) -> Secret {
        Secret::new(vec![0x80 | byte; 32])
    }

    fn fullest() -> (KeyBlock, Keyring) {
        let ring =
            (0..MAX_OLD_KEYS).fold(Keyring::new(Cipher::Aes, true), |ring, _| ring.rotated());
        let slot =
            |number: u8| Slot::new(&format!("{number:032}"), &key(number), false, &ring).unwrap();
        let slots = Vec::from_iter((0..MAX_SLOTS as u8).map(slot));
        (KeyBlock::new(u64::MAX / 4, &ring, &slots).unwrap(), ring)
    }

    fn unlock(block: &KeyBlock, secret: &Secret) -> Option<Keyring> {
        let file = block.decode()?;
        file.open(&file.find_slot(secret)?.1)
    }

    #[test]
    fn each_slot_of_the_fullest_block_gives_all_its_keys() {
        let (block, ring) = fullest();
        for number in 0..MAX_SLOTS as u8 {
            assert!(unlock(&block, &key(number)).unwrap().all().eq(ring.all()));
        }
        assert!(unlock(&block, &key(99)).is_none());
        assert!(KeyBlock::new(1, &ring.rotated(), &[]).is_err());
    }

    #[test]
    fn a_changed_block_with_a_right_checksum_never_unlocks_and_never_panics() {
        let ((block, _), mut rng) = (fullest(), fastrand::Rng::with_seed(1));
        let used_bytes = block.0.iter().rposition(|byte| *byte != 0).unwrap();
        for _ in 0..5000 {
            let mut changed = block;
            for _ in 0..rng.usize(1..4) {
                changed.0[rng.usize(8..=used_bytes)] =
                    rng.choice([0, 1, 0x7f, 0xff, rng.clone().u8(..)]).unwrap();
            }
            let sum = XxHash3_64::oneshot(&changed.0[8..]);
            changed.0[..8].copy_from_slice(&sum.to_le_bytes());
            assert_eq!(unlock(&changed, &key(3)).is_some(), changed == block);
        }
    }

    #[test]
    fn a_recovery_key_may_be_typed_in_any_case_and_with_spaces() {
        let (ring, recovery) = (
            Keyring::new(Cipher::Chacha, false),
            Secret::new_recovery_key(),
        );
        let slot = Slot::new("recovery", &recovery, true, &ring).unwrap();
        let typed = str::from_utf8(recovery.expose())
            .unwrap()
            .to_uppercase()
            .replace('-', " ")
            + "\r\n";
        assert_eq!(
            slot.open(&Secret::new(typed.into())).as_ref(),
            Some(ring.master())
        );
    }
}
