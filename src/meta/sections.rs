//! The sealed part of an encrypted pool's log.
//!
//! A record's rows of the tree are replaced by one *section*, which looks like a row of a table of
//! its own. A locked pool keeps those rows as they are, and so copies them into its checkpoints.
//! Each section names the one before it, so none can be dropped, swapped or taken from another log.

use std::borrow::Cow;

use super::changes::{parse_next, write_put};
use super::record::{decode_body, encode_body};
use super::schema::TableId;
use crate::error::{Error, Result};
use crate::seal::{KeyNumber, Keyring, Keys};
use crate::wire::{Reader, Writer};

/// A section's length tells the length of a commit's names only so exactly.
const PADDING_BYTES: usize = 1024;
const PURPOSE: &[u8] = b"section";

/// A place in the chain of sections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link(pub u64);

impl Link {
    /// Before the first section of a log whose earlier rows are plain.
    pub const AFTER_PLAIN_ROWS: Link = Link(0);
    /// Before the first section of a checkpoint.
    pub const START: Link = Link(1);

    pub fn random() -> Link {
        Link(u64::from_le_bytes(crate::seal::random()) >> 1 | 1 << 62)
    }
}

/// Calls `each` with every change, and its bytes.
fn for_each<'a>(
    changes: &'a [u8],
    mut each: impl FnMut(super::Change<'a>, &'a [u8]) -> Result<()>,
) -> Result<()> {
    let mut reader = Reader(changes);
    while let before @ [_, ..] = reader.0 {
        let change = parse_next(&mut reader)?;
        each(change, &before[..before.len() - reader.0.len()])?;
    }
    Ok(())
}

fn write_section(out: &mut Writer, number: u64, sealed: &[u8]) {
    write_put(
        out,
        TableId::Sections as usize,
        |row| _ = row.int(number).bytes(sealed),
        |_| {},
    );
}

/// Changes as the log stores them. Their section leads from one link to another.
pub fn seal<'a>(
    keys: &Keys,
    changes: &'a [u8],
    [from, to]: [Link; 2],
    is_commit: bool,
) -> Cow<'a, [u8]> {
    let Some(ring) = keys.ring() else {
        return changes.into();
    };
    let (mut out, mut secret) = (Writer::default(), Vec::<u8>::new());
    let sorted = for_each(changes, |change, bytes| {
        if change.is_secret() {
            &mut secret
        } else {
            &mut out.0
        }
        .extend_from_slice(bytes);
        Ok(())
    });
    sorted.expect("the database writes whole changes");
    let mut body = Writer::default();
    body.word(from.0)
        .word(to.0)
        .int(is_commit)
        .bytes(&encode_body(&secret));
    body.0
        .resize(body.0.len().next_multiple_of(PADDING_BYTES), 0);
    let seal = ring.master().seal(PURPOSE, &mut body.0);
    write_section(
        &mut out,
        0,
        &[&ring.current().to_le_bytes()[..], &seal, &body.0].concat(),
    );
    out.0.into()
}

fn tampered(what: &str) -> Error {
    Error::Corrupt(format!(
        "{what}, so the log of this encrypted pool has been tampered with"
    ))
}

/// Reads the records of one chain of logs, in their order.
pub struct Unsealer {
    keys: Keys,
    link: Link,
    /// The last section was a commit's.
    is_whole: bool,
    /// Plain rows come only before the first section, and only if that says so.
    has_met_plain_rows: bool,
    has_met_section: bool,
    sections: u64,
}

impl Unsealer {
    /// `link` is that of the commit which the database has, or else [`Link::START`].
    pub fn new(keys: &Keys, link: Link) -> Unsealer {
        let is_whole = link != Link::START;
        Unsealer {
            keys: keys.clone(),
            link,
            is_whole,
            has_met_plain_rows: false,
            has_met_section: false,
            sections: 0,
        }
    }

    /// The changes to apply for a record's. Without the key, those keep their sections, numbered in order.
    pub fn open<'a>(&mut self, changes: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let ring = self.keys.ring();
        if ring.is_none() && !self.keys.is_locked() {
            return Ok(changes.into());
        }
        let mut out = Writer::default();
        for_each(changes, |change, bytes| {
            match (change.section(), &ring) {
                (Some(sealed), Some(ring)) => out.0.extend(self.open_section(ring, sealed)?),
                (Some(sealed), None) => {
                    self.sections += 1;
                    write_section(&mut out, self.sections, sealed);
                }
                (None, Some(ring)) if change.is_secret() => {
                    if !ring.allows_plain_rows || self.has_met_section {
                        return Err(tampered("a row of the tree isn't sealed"));
                    }
                    self.has_met_plain_rows = true;
                    out.0.extend_from_slice(bytes);
                }
                (None, _) => out.0.extend_from_slice(bytes),
            }
            Ok(())
        })?;
        Ok(out.0.into())
    }

    fn open_section(&mut self, ring: &Keyring, section: &[u8]) -> Result<Vec<u8>> {
        let open = || {
            let (number, rest) = section.split_first_chunk()?;
            let (seal, sealed) = rest.split_first_chunk()?;
            let mut body: Vec<u8> = vec![0; sealed.len()];
            ring.key(KeyNumber::from_le_bytes(*number))?
                .open(PURPOSE, seal, sealed, &mut body)?;
            let mut fields = Reader(&body);
            let links = [Link(fields.word()?), Link(fields.word()?)];
            Some((
                links,
                fields.int::<u8>()? == 1,
                decode_body(fields.bytes()?)?,
            ))
        };
        let ([from, to], is_commit, changes) =
            open().ok_or_else(|| tampered("a section doesn't open"))?;
        let follows_plain_rows =
            [from, self.link] == [Link::AFTER_PLAIN_ROWS, Link::START] && ring.allows_plain_rows;
        // A continuation repeats the commit that a database may have been stamped with.
        let is_repeated = is_commit && self.is_whole && to == self.link;
        let follows_link = from == self.link && (self.has_met_section || !self.has_met_plain_rows);
        if !follows_link && !follows_plain_rows && !is_repeated {
            return Err(tampered("a section is out of its place"));
        }
        (self.link, self.is_whole, self.has_met_section) = (to, is_commit, true);
        Ok(changes)
    }

    /// Refuses a log that ends in the middle of a checkpoint.
    pub fn check_whole(&self) -> Result<()> {
        let is_plain = |ring: &Keyring| ring.allows_plain_rows && self.link == Link::START;
        match self.keys.ring() {
            Some(ring) if !self.is_whole && !is_plain(&ring) => {
                Err(tampered("its last sections are missing"))
            }
            _ => Ok(()),
        }
    }
}
