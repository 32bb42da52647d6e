//! Paths in JSON, whose strings can't hold bytes that aren't UTF-8.
//!
//! Such a byte becomes `\xNN` and a backslash is doubled. All else stays, so an
//! ordinary name is itself. For `#[serde(with)]`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serializer};

pub fn encode(path: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in path.as_ref().as_bytes().utf8_chunks() {
        text += &chunk.valid().replace('\\', r"\\");
        text += &super::escape(chunk.invalid());
    }
    text
}

fn decode<E: Error>(mut text: &str) -> Result<OsString, E> {
    let mut bytes = Vec::new();
    while let Some((plain, escaped)) = text.split_once('\\') {
        let hex = || {
            let (digits, rest) = escaped.strip_prefix('x')?.split_at_checked(2)?;
            Some((u8::from_str_radix(digits, 16).ok()?, rest))
        };
        let backslash = escaped.strip_prefix('\\').map(|rest| (b'\\', rest));
        let (byte, rest) = backslash
            .or_else(hex)
            .ok_or_else(|| E::custom("a path has a stray backslash"))?;
        bytes.extend(plain.bytes().chain([byte]));
        text = rest;
    }
    bytes.extend(text.bytes());
    Ok(OsString::from_vec(bytes))
}

pub fn serialize<S: Serializer>(path: &OsStr, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&encode(path))
}

pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<OsString, D::Error> {
    decode(&String::deserialize(from)?)
}

/// The same, for a list of paths.
pub mod list {
    use super::*;

    pub fn serialize<S: Serializer>(paths: &[OsString], to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(paths.iter().map(encode))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<OsString>, D::Error> {
        let texts = Vec::<String>::deserialize(from)?;
        texts.iter().map(|text| decode(text)).collect()
    }
}

/// The same, for a path that may be absent.
pub mod option {
    use super::*;

    pub fn serialize<S: Serializer>(path: &Option<OsString>, to: S) -> Result<S::Ok, S::Error> {
        serde::Serialize::serialize(&path.as_ref().map(encode), to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<OsString>, D::Error> {
        Option::<String>::deserialize(from)?
            .as_deref()
            .map(decode)
            .transpose()
    }
}
