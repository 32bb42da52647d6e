//! The secrets that simulated pools are encrypted under, and the keys that go with them.

use std::ops::Range;
use std::sync::Arc;

use mendfs::error::Error;
use mendfs::pool::{NewKeys, Pool, Unlock};
use mendfs::seal::{Cipher, KeyBlock, KeyFile, Keyring, Secret, Slot};

pub const SECRETS: Range<u8> = 0..4;

/// It is no text, so that nothing has to hash it slowly.
fn secret(number: u8) -> Secret {
    Secret::new(vec![0x80 | number; 32])
}

fn ring_of(file: &KeyFile, secrets: &[u8]) -> Option<Keyring> {
    let (_, master) = secrets.iter().find_map(|it| file.find_slot(&secret(*it)))?;
    file.open(&master)
}

pub fn unlock(secrets: Vec<u8>) -> Unlock {
    Arc::new(
        move |file: Option<&KeyFile>, _| match file.filter(|_| !secrets.is_empty()) {
            Some(file) => ring_of(file, &secrets)
                .map(Some)
                .ok_or(Error::Refused("no secret fits".into())),
            None => Ok(None),
        },
    )
}

fn new_keys(serial: u64, ring: &Keyring, number: u8) -> Option<NewKeys> {
    let slot = Slot::new("key", &secret(number), false, ring).unwrap();
    Some(NewKeys::new(
        &KeyBlock::new(serial, ring, &[slot]).ok()?,
        ring,
    ))
}

pub fn first_keys(cipher: Cipher, has_data: bool) -> NewKeys {
    new_keys(1, &Keyring::new(cipher, has_data), 0).unwrap()
}

/// The keys that follow those of an open pool, under another secret. `None` if it has too many.
pub fn next_keys(pool: &Pool, number: u8, rotates: bool) -> Option<NewKeys> {
    let Some(file) = pool.view(|state| state.db().keys().block()) else {
        return new_keys(
            1,
            &Keyring::new([Cipher::Aes, Cipher::Chacha][usize::from(number % 2)], true),
            number,
        );
    };
    let file = file.decode().unwrap();
    let ring = ring_of(&file, &Vec::from_iter(SECRETS)).unwrap();
    new_keys(
        file.serial + 1,
        &if rotates { ring.rotated() } else { ring },
        number,
    )
}
