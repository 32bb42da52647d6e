//! What a user gives to unlock a pool.

use std::fmt;

use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};
use zeroize::Zeroizing;

use super::key::{Key, random};

const RECOVERY_BYTES: usize = 20;
const RECOVERY_GROUP: usize = 5;

/// A passphrase, a key file's bytes or a recovery key. It is wiped when it is dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad("Secret")
    }
}

/// Keeps this process out of core dumps, and its memory from debuggers.
pub(super) fn forbid_dumps() {
    set_dumpable_behavior(DumpableBehavior::NotDumpable).expect("every Linux can do this");
    // The programs that it starts, such as a key command, inherit only this.
    let none = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    setrlimit(Resource::Core, none).expect("any process may lower a limit");
}

impl Secret {
    pub const MAX_BYTES: usize = 1 << 20;

    /// Text loses a byte order mark and its last line ends, so that it is the same typed or saved.
    pub fn new(bytes: Vec<u8>) -> Secret {
        forbid_dumps();
        let bytes = Zeroizing::new(bytes);
        let text = str::from_utf8(&bytes).map(|it| {
            it.trim_start_matches('\u{feff}')
                .trim_end_matches(['\r', '\n'])
        });
        Secret(Zeroizing::new(
            text.map_or(&bytes[..], str::as_bytes).to_vec(),
        ))
    }

    pub fn new_recovery_key() -> Secret {
        let digits: String = random::<RECOVERY_BYTES>()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        Secret::new(Vec::from_iter(digits.as_bytes().chunks(RECOVERY_GROUP)).join(&b'-'))
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// Text may be easy to guess, however long it is. Other bytes are taken to be random.
    pub(super) fn is_text(&self) -> bool {
        str::from_utf8(&self.0).is_ok()
    }

    pub(super) fn as_key(&self) -> Key {
        Key(blake3::derive_key("mendfs key slot", &self.0))
    }

    /// The same as a recovery key is, whatever its case, spaces and dashes.
    pub(super) fn as_recovery_key(&self) -> Key {
        let digits = self
            .0
            .iter()
            .filter(|byte| !byte.is_ascii_whitespace() && **byte != b'-');
        Secret(Zeroizing::new(digits.map(u8::to_ascii_lowercase).collect())).as_key()
    }
}
