//! The stamp: a frozen page table of the working database, and the commit that it equals.
//! An opening starts from there, and replays only the rest of the log.
//!
//! The table is frozen when a commit is cut, and saved once that commit is durable. So a
//! stamp is never ahead of the drives that it was made with.
//!
//! Saving takes a sync, and so happens in the background. An unsynced copy is written at once,
//! which counts until the machine restarts.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::log::Tip;
use super::page_file::{Frozen, PageFile};
use super::record::{Address, Header};
use crate::drive::Generation;
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::seal::Key;
use crate::wire::{Reader, Writer};

const STAMP_FILE: &str = "stamp";
const NEXT_STAMP_FILE: &str = "stamp.new";
const UNSYNCED_STAMP_FILE: &str = "stamp.unsynced";
pub const STAMP_FILES: [&str; 3] = [UNSYNCED_STAMP_FILE, STAMP_FILE, NEXT_STAMP_FILE];
/// Raise this when the working database's layout changes, so that old stamps are thrown away.
const LAYOUT_VERSION: u64 = 13;
/// Fewer changes than this take a few milliseconds to replay.
const QUICK_CHANGES_BYTES: usize = 256 << 10;
/// Replaying one more record costs about as much as applying this many bytes of changes.
const RECORD_COST_BYTES: usize = 512;

/// What an unsynced stamp is sealed for, so that it doesn't open after a reboot.
static BOOT_ID: LazyLock<Option<Vec<u8>>> =
    LazyLock::new(|| fs::read("/proc/sys/kernel/random/boot_id").ok());

/// `boot` is empty for a stamp that has been synced.
fn purpose(boot: &[u8]) -> Vec<u8> {
    [b"stamp", &LAYOUT_VERSION.to_le_bytes()[..], boot].concat()
}

fn encode(key: Key, boot: &[u8], tip: Tip, table: &[u8]) -> Vec<u8> {
    let mut out = Writer::default();
    tip.at.generation.write(&mut out);
    out.int(tip.at.offset).bytes(&tip.header.encode(&tip.at));
    out.bytes(table);
    let seal = key.seal(&purpose(boot), &mut out.0);
    out.0.extend(seal);
    out.0
}

/// The commit and the page table, if the stamp is whole and of this pool.
fn decode(key: Key, boot: &[u8], stamp: &[u8], pool: PoolId) -> Option<(Tip, Vec<u8>)> {
    let (sealed, seal) = stamp.split_last_chunk()?;
    let mut body: Vec<u8> = vec![0; sealed.len()];
    key.open(&purpose(boot), seal, sealed, &mut body)?;
    let mut fields = Reader(&body);
    let at = Address {
        pool,
        generation: Generation::read(&mut fields)?,
        offset: fields.int()?,
    };
    let header = Header::decode(fields.bytes()?, &at)?;
    Some((Tip { at, header }, fields.bytes()?.to_vec()))
}

/// The commit and the page table of the latest stamp in `dir`.
pub fn load(dir: &Path, pool: PoolId, key: Key) -> Option<(Tip, Vec<u8>)> {
    let read = |name: &str, boot: &[u8]| decode(key, boot, &fs::read(dir.join(name)).ok()?, pool);
    let unsynced = BOOT_ID
        .as_ref()
        .and_then(|boot| read(UNSYNCED_STAMP_FILE, boot));
    unsynced.or_else(|| read(STAMP_FILE, &[]))
}

fn write_new(path: &Path, stamp: &[u8]) -> io::Result<File> {
    // The old file is removed because truncating it would make ext4 flush the new bytes.
    let _ = fs::remove_file(path);
    let mut options = OpenOptions::new();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    file.write_all(stamp).map(|()| file)
}

/// Saves stamps. Saving waits for the state directory's disk, so it takes none of the pool's locks.
pub struct StampWriter {
    dir: PathBuf,
    pages: Arc<PageFile>,
    /// The next stamp to save. A newer one replaces it.
    waiting: Mutex<Option<(Tip, Frozen)>>,
    saving: Mutex<()>,
}

impl StampWriter {
    /// Writes the unsynced stamp. Errors are ignored, since an opening can start from an older one.
    fn publish(&self, tip: Tip, frozen: &Frozen) {
        if let Some(boot) = &*BOOT_ID {
            let _ = write_new(
                &self.dir.join(UNSYNCED_STAMP_FILE),
                &encode(self.pages.key(), boot, tip, &frozen.table),
            );
        }
    }

    /// Saves the stamp that is waiting, if any is.
    pub fn save(&self) -> Result<()> {
        let _saving = self.saving.lock();
        let Some((tip, frozen)) = self.waiting.lock().take() else {
            return Ok(());
        };
        let saved = self.replace_stamp(&encode(self.pages.key(), &[], tip, &frozen.table));
        if saved.is_err() {
            // Remove the old stamp, whose slots are about to be reused. If that fails too, the
            // pages' seals will show that it is out of date.
            for name in [STAMP_FILE, NEXT_STAMP_FILE] {
                let _ = fs::remove_file(self.dir.join(name));
            }
        }
        self.pages.release_before(&frozen);
        saved.map_err(Error::at(&self.dir))
    }

    fn replace_stamp(&self, stamp: &[u8]) -> io::Result<()> {
        self.pages.sync()?;
        let next = self.dir.join(NEXT_STAMP_FILE);
        write_new(&next, stamp)?.sync_data()?;
        fs::rename(next, self.dir.join(STAMP_FILE))?;
        File::open(&self.dir)?.sync_all()
    }
}

/// Decides when one database file is stamped. Nothing is saved after this is dropped.
pub struct Stamper {
    writer: Arc<StampWriter>,
    /// The page table as of the last cut, until that commit is durable.
    frozen: Option<Frozen>,
    /// The commit of the latest stamp.
    stamped: Option<Tip>,
    /// How much an opening would have to replay after the latest stamp.
    tail_bytes: usize,
    least_tail_bytes: usize,
}

impl Stamper {
    pub fn new(dir: &Path, pages: Arc<PageFile>, stamped: Option<Tip>, cache_bytes: u64) -> Self {
        let writer = StampWriter {
            dir: dir.to_owned(),
            pages,
            waiting: Mutex::new(None),
            saving: Mutex::new(()),
        };
        Stamper {
            writer: Arc::new(writer),
            frozen: None,
            stamped,
            tail_bytes: 0,
            // With a small cache SQLite writes its pages out soon anyway, so stamp more often.
            least_tail_bytes: QUICK_CHANGES_BYTES.min(cache_bytes as usize / 16),
        }
    }

    pub fn change_key(&self, key: Key) {
        self.writer.waiting.lock().take();
        let _saving = self.writer.saving.lock();
        self.writer.pages.change_key(key);
    }

    pub fn stamped(&self) -> Option<Tip> {
        self.stamped
    }

    /// Notes a record that the log has, or is about to have.
    pub fn note_record(&mut self, changes_bytes: usize) {
        self.frozen = None;
        self.tail_bytes += changes_bytes + RECORD_COST_BYTES;
    }

    /// Whether to stamp now. A stamp holds the whole page table, so a large database waits longer.
    pub fn is_due(&self) -> bool {
        let worth_bytes = (self.writer.pages.table_bytes() / 2).max(self.least_tail_bytes);
        self.stamped.is_none() || self.tail_bytes >= worth_bytes
    }

    /// Freezes the page table for a stamp. SQLite must just have flushed its changes to the file.
    pub fn freeze(&mut self) {
        self.frozen = Some(self.writer.pages.freeze());
    }

    /// Says that what was frozen, if anything, equals the durable commit `tip`.
    pub fn note_durable(&mut self, tip: Tip) {
        if let Some(frozen) = self.frozen.take() {
            self.writer.publish(tip, &frozen);
            *self.writer.waiting.lock() = Some((tip, frozen));
            (self.stamped, self.tail_bytes) = (Some(tip), 0);
        }
    }

    pub fn writer(&self) -> &Arc<StampWriter> {
        &self.writer
    }

    pub fn has_waiting(&self) -> bool {
        self.writer.waiting.lock().is_some()
    }
}

impl Drop for Stamper {
    fn drop(&mut self) {
        self.writer.waiting.lock().take();
        drop(self.writer.saving.lock());
    }
}
