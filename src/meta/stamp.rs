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
use crate::seal::{Key, Seal};
use crate::wire::{Reader, Writer};

const STAMP_FILE: &str = "stamp";
const NEXT_STAMP_FILE: &str = "stamp.new";
const UNSYNCED_STAMP_FILE: &str = "stamp.unsynced";
pub const STAMP_FILES: [&str; 3] = [UNSYNCED_STAMP_FILE, STAMP_FILE, NEXT_STAMP_FILE];
/// Raise this when the working database's layout changes, so that old stamps are thrown away.
const LAYOUT_VERSION: u64 = 14;
const TABLE_PURPOSE: &[u8] = b"page table";
/// Fewer changes than this take a few milliseconds to replay.
const QUICK_CHANGES_BYTES: usize = 256 << 10;
/// Weighs the writing of a large table against the replay after a crash, which is slowest for
/// deletions, at a few bytes a row.
const TAIL_BYTES_PER_PAGE: usize = 4;
/// Replaying one more record costs about as much as applying this many bytes of changes.
const RECORD_COST_BYTES: usize = 512;

/// What an unsynced stamp is sealed for, so that it doesn't open after a reboot.
static BOOT_ID: LazyLock<Option<Vec<u8>>> =
    LazyLock::new(|| fs::read("/proc/sys/kernel/random/boot_id").ok());

/// `boot` is empty for a stamp that has been synced.
fn purpose(boot: &[u8]) -> Vec<u8> {
    [b"stamp", &LAYOUT_VERSION.to_le_bytes()[..], boot].concat()
}

/// A stamp's file is a short head, and then the table. The head has the commit and the table's
/// seal, so that the table, which can be large, is sealed once for both files and never copied.
struct Stamp {
    tip: Tip,
    key: Key,
    /// Its table is sealed.
    frozen: Frozen,
    table_seal: Seal,
}

impl Stamp {
    fn new(key: Key, tip: Tip, mut frozen: Frozen) -> Stamp {
        Stamp {
            tip,
            key,
            table_seal: key.seal(TABLE_PURPOSE, &mut frozen.table),
            frozen,
        }
    }

    fn head(&self, boot: &[u8]) -> Vec<u8> {
        let (Tip { at, header }, mut fields) = (self.tip, Writer::default());
        at.generation.write(&mut fields);
        fields.int(at.offset).bytes(&header.encode(&at));
        fields.bytes(&self.table_seal);
        let seal = self.key.seal(&purpose(boot), &mut fields.0);
        let mut head = Writer::default();
        head.bytes(&seal).bytes(&fields.0);
        head.0
    }

    fn write_new(&self, path: &Path, boot: &[u8]) -> io::Result<File> {
        // The old file is removed because truncating it would make ext4 flush the new bytes.
        let _ = fs::remove_file(path);
        let mut options = OpenOptions::new();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?;
        file.write_all(&self.head(boot))?;
        file.write_all(&self.frozen.table).map(|()| file)
    }
}

/// The commit and the page table, if the stamp is whole and of this pool.
fn decode(key: Key, boot: &[u8], mut stamp: Vec<u8>, pool: PoolId) -> Option<(Tip, Vec<u8>)> {
    let mut rest = Reader(&stamp);
    let seal: &Seal = rest.bytes()?.try_into().ok()?;
    let mut head: Vec<u8> = rest.bytes()?.to_vec();
    key.open_in_place(&purpose(boot), seal, &mut head)?;
    let mut fields = Reader(&head);
    let at = Address {
        pool,
        generation: Generation::read(&mut fields)?,
        offset: fields.int()?,
    };
    let header = Header::decode(fields.bytes()?, &at)?;
    stamp.drain(..stamp.len() - rest.0.len());
    key.open_in_place(TABLE_PURPOSE, fields.bytes()?.try_into().ok()?, &mut stamp)?;
    Some((Tip { at, header }, stamp))
}

/// The commit and the page table of the latest stamp in `dir`.
pub fn load(dir: &Path, pool: PoolId, key: Key) -> Option<(Tip, Vec<u8>)> {
    let read = |name: &str, boot: &[u8]| decode(key, boot, fs::read(dir.join(name)).ok()?, pool);
    let unsynced = BOOT_ID
        .as_ref()
        .and_then(|boot| read(UNSYNCED_STAMP_FILE, boot));
    unsynced.or_else(|| read(STAMP_FILE, &[]))
}

/// Saves stamps. Saving waits for the state directory's disk, so it takes none of the pool's locks.
pub struct StampWriter {
    dir: PathBuf,
    pages: Arc<PageFile>,
    /// The next stamp to save. A newer one replaces it.
    waiting: Mutex<Option<Stamp>>,
    saving: Mutex<()>,
}

impl StampWriter {
    /// Writes the unsynced stamp, and lets the other wait. Errors are ignored, since an opening can
    /// start from an older one.
    fn publish(&self, tip: Tip, frozen: Frozen) {
        let stamp = Stamp::new(self.pages.key(), tip, frozen);
        if let Some(boot) = &*BOOT_ID {
            let _ = stamp.write_new(&self.dir.join(UNSYNCED_STAMP_FILE), boot);
        }
        *self.waiting.lock() = Some(stamp);
    }

    /// Saves the stamp that is waiting, if any is.
    pub fn save(&self) -> Result<()> {
        let _saving = self.saving.lock();
        let Some(stamp) = self.waiting.lock().take() else {
            return Ok(());
        };
        let saved = self.replace_stamp(&stamp);
        if saved.is_err() {
            // Remove the old stamp, whose slots are about to be reused. If that fails too, the
            // pages' seals will show that it is out of date.
            for name in [STAMP_FILE, NEXT_STAMP_FILE] {
                let _ = fs::remove_file(self.dir.join(name));
            }
        }
        self.pages.release_before(&stamp.frozen);
        saved.map_err(Error::at(&self.dir))
    }

    fn replace_stamp(&self, stamp: &Stamp) -> io::Result<()> {
        self.pages.sync()?;
        let next = self.dir.join(NEXT_STAMP_FILE);
        stamp.write_new(&next, &[])?.sync_data()?;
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
        let worth_bytes =
            (self.writer.pages.pages() * TAIL_BYTES_PER_PAGE).max(self.least_tail_bytes);
        self.stamped.is_none() || self.tail_bytes >= worth_bytes
    }

    /// Freezes the page table for a stamp. SQLite must just have flushed its changes to the file.
    pub fn freeze(&mut self) {
        self.frozen = Some(self.writer.pages.freeze());
    }

    /// Says that what was frozen, if anything, equals the durable commit `tip`.
    pub fn note_durable(&mut self, tip: Tip) {
        if let Some(frozen) = self.frozen.take() {
            self.writer.publish(tip, frozen);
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

#[cfg(test)]
mod tests {
    use super::super::record::Kind;
    use super::*;

    #[test]
    fn a_stamp_opens_only_whole_with_its_own_table_and_boot() {
        let (key, pool) = (Key::random(), PoolId(7));
        let at = Address {
            pool,
            generation: Generation::default(),
            offset: 4096,
        };
        let header = Header {
            kind: Kind::Closed,
            time_nanos: 1,
            checkpoint_bytes: 2,
            body_bytes: 3,
            body_checksum: 4,
        };
        let pages = PageFile::open(tempfile::tempfile().unwrap(), key, &[]).unwrap();
        pages.write(1, &[9; _]).unwrap();
        let [stamp, other] = [(); 2].map(|()| Stamp::new(key, Tip { at, header }, pages.freeze()));
        let file = [stamp.head(b"boot"), stamp.frozen.table.clone()].concat();
        let open = |file: &[u8]| decode(key, b"boot", file.to_vec(), pool);

        let (tip, table) = open(&file).unwrap();
        assert_eq!((tip.at, tip.header), (at, header));
        assert_eq!(table, pages.freeze().table);
        assert!(decode(key, b"", file.clone(), pool).is_none());
        assert!(open(&[stamp.head(b"boot"), other.frozen.table].concat()).is_none());
        assert!(open(&[&file[..], &[0]].concat()).is_none());
        for index in 0..file.len() {
            let mut changed = file.clone();
            changed[index] ^= 1;
            assert!(open(&changed).is_none() && open(&file[..index]).is_none());
        }
    }
}
