//! A pool's name. It needs no quoting in a shell, in fstab or in a systemd unit's name.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::units::escape;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct PoolName([u8; PoolName::MAX_BYTES]);

impl PoolName {
    pub const MAX_BYTES: usize = 64;

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0)
            .unwrap_or_default()
            .trim_end_matches('\0')
    }

    /// Padded with zeros, which are all that there is of no name.
    pub fn encode(name: Option<PoolName>) -> [u8; PoolName::MAX_BYTES] {
        name.map_or([0; PoolName::MAX_BYTES], |name| name.0)
    }

    pub fn decode(bytes: &[u8]) -> Option<PoolName> {
        str::from_utf8(bytes)
            .ok()?
            .trim_end_matches('\0')
            .parse()
            .ok()
    }
}

impl FromStr for PoolName {
    type Err = String;

    fn from_str(text: &str) -> Result<PoolName, String> {
        let text = text.trim();
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        let why = if !text.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !text.chars().all(is_plain)
        {
            "start with a letter or digit, and use only a-z, A-Z, 0-9, '.', '_' and '-'".to_owned()
        } else if text.len() > PoolName::MAX_BYTES {
            format!("it may have at most {} characters", PoolName::MAX_BYTES)
        } else if text.len() == 32 && text.chars().all(|c| c.is_ascii_hexdigit()) {
            "it looks like a pool's id".to_owned()
        } else {
            let mut bytes = PoolName::encode(None);
            bytes[..text.len()].copy_from_slice(text.as_bytes());
            return Ok(PoolName(bytes));
        };
        Err(format!(
            "'{}' can't be a pool's name: {why}",
            escape(text.as_bytes())
        ))
    }
}

impl fmt::Display for PoolName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for PoolName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

impl From<PoolName> for String {
    fn from(name: PoolName) -> String {
        name.to_string()
    }
}

impl TryFrom<String> for PoolName {
    type Error = String;

    fn try_from(text: String) -> Result<PoolName, String> {
        text.parse()
    }
}
