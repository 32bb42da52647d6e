//! Checksums on the working database's pages.
//!
//! SQLite doesn't notice rot, and a wrong row could free live data or enter a
//! checkpoint. So the database is opened through a thin VFS, which keeps a
//! checksum in eight reserved bytes at the end of each page, and fails the read
//! of a page that doesn't match. It also remembers the checksums that it wrote,
//! because a disk that loses a write gives back an older page, which is whole.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::path::Path;
use std::sync::{LazyLock, OnceLock};

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, ffi};

use crate::coding::checksum;

const VFS_NAME: &CStr = c"mendfs";
const PAGE_BYTES: usize = 4096;
const HEADER_BYTES: i64 = 100;
const CHECKED_BYTES: usize = PAGE_BYTES - 8;

/// The default VFS's methods for a database file, and ours that wrap them.
struct Methods {
    plain: ffi::sqlite3_io_methods,
    checked: ffi::sqlite3_io_methods,
}

static METHODS: OnceLock<Methods> = OnceLock::new();

/// For each open file, by its address: the checksum last written to each page, or zeros.
static WRITTEN: Mutex<BTreeMap<usize, Vec<[u8; 8]>>> = Mutex::new(BTreeMap::new());

static REGISTERED: LazyLock<c_int> = LazyLock::new(|| {
    // SAFETY: the bundled SQLite always has a default VFS. The copy keeps its
    // `pAppData` and file size, which its own methods need, and is never freed.
    unsafe {
        // Statistics put every allocation behind one lock. If SQLite is already
        // running, this is refused and does no harm.
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0 as c_int);
        let vfs = ffi::sqlite3_vfs {
            zName: VFS_NAME.as_ptr(),
            xOpen: Some(open_file),
            ..*ffi::sqlite3_vfs_find(std::ptr::null())
        };
        ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0)
    }
});

pub fn open_in_memory() -> rusqlite::Result<Connection> {
    LazyLock::force(&REGISTERED);
    Connection::open_in_memory()
}

pub fn open(path: &Path, extra: OpenFlags) -> rusqlite::Result<Connection> {
    LazyLock::force(&REGISTERED);
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX | extra;
    let sql = Connection::open_with_flags_and_vfs(path, flags, VFS_NAME)?;
    sql.pragma_update(None, "page_size", PAGE_BYTES as u32)?;
    let mut reserved = (PAGE_BYTES - CHECKED_BYTES) as c_int;
    // SAFETY: the handle is open, and this control takes a pointer to an int.
    unsafe {
        let (op, argument) = (ffi::SQLITE_FCNTL_RESERVE_BYTES, (&raw mut reserved).cast());
        ffi::sqlite3_file_control(sql.handle(), c"main".as_ptr(), op, argument);
    }
    Ok(sql)
}

fn page_sum(page: &[u8; PAGE_BYTES], offset: i64) -> [u8; 8] {
    checksum(offset as u64, &page[..CHECKED_BYTES]).to_le_bytes()
}

unsafe extern "C" fn open_file(
    vfs: *mut ffi::sqlite3_vfs,
    name: *const c_char,
    file: *mut ffi::sqlite3_file,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: SQLite's arguments go unchanged to the method that expects them.
    // On success that has set `pMethods`, to the same table for every database.
    unsafe {
        let Some(open) = (*ffi::sqlite3_vfs_find(std::ptr::null())).xOpen else {
            return ffi::SQLITE_CANTOPEN;
        };
        let code = open(vfs, name, file, flags, out_flags);
        if code == ffi::SQLITE_OK && flags & ffi::SQLITE_OPEN_MAIN_DB != 0 {
            let plain = *(*file).pMethods;
            // Version 1 has no memory mapping, which would go around the check.
            let checked = ffi::sqlite3_io_methods {
                iVersion: 1,
                xRead: Some(read_page),
                xWrite: Some(write_page),
                xClose: Some(close_file),
                xDeviceCharacteristics: Some(characteristics),
                ..plain
            };
            (*file).pMethods = &METHODS.get_or_init(|| Methods { plain, checked }).checked;
        }
        code
    }
}

/// Without `SQLITE_IOCAP_SUBPAGE_READ`. With it, SQLite reads a long value from the middle
/// of its pages, where no checksum can be tested.
unsafe extern "C" fn characteristics(_: *mut ffi::sqlite3_file) -> c_int {
    0
}

unsafe extern "C" fn read_page(
    file: *mut ffi::sqlite3_file,
    buffer: *mut c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    let Some(read) = METHODS.get().and_then(|methods| methods.plain.xRead) else {
        return ffi::SQLITE_IOERR_READ;
    };
    // SAFETY: the arguments are SQLite's own, and `buffer` holds `len` bytes.
    unsafe {
        let code = read(file, buffer, len, offset);
        // Shorter reads peek at the header, which is read again as page 1.
        if len as usize != PAGE_BYTES {
            return match offset + i64::from(len) <= HEADER_BYTES {
                true => code,
                false => ffi::SQLITE_IOERR_READ,
            };
        }
        match code {
            ffi::SQLITE_OK if !is_good(file.addr(), &*buffer.cast(), offset) => {
                ffi::SQLITE_IOERR_DATA
            }
            // SQLite would go on with zeros.
            ffi::SQLITE_IOERR_SHORT_READ => ffi::SQLITE_IOERR_READ,
            code => code,
        }
    }
}

fn is_good(file: usize, page: &[u8; PAGE_BYTES], offset: i64) -> bool {
    let (sum, files) = (page_sum(page, offset), WRITTEN.lock());
    let written = (files.get(&file)).and_then(|sums| sums.get(offset as usize / PAGE_BYTES));
    page[CHECKED_BYTES..] == sum && written.is_none_or(|written| [[0; 8], sum].contains(written))
}

fn note_written(file: usize, sum: [u8; 8], offset: i64) {
    let (index, mut files) = (offset as usize / PAGE_BYTES, WRITTEN.lock());
    let sums = files.entry(file).or_default();
    sums.resize(sums.len().max(index + 1), [0; 8]);
    sums[index] = sum;
}

unsafe extern "C" fn close_file(file: *mut ffi::sqlite3_file) -> c_int {
    WRITTEN.lock().remove(&file.addr());
    match METHODS.get().and_then(|methods| methods.plain.xClose) {
        // SAFETY: the argument is SQLite's own.
        Some(close) => unsafe { close(file) },
        None => ffi::SQLITE_IOERR_CLOSE,
    }
}

unsafe extern "C" fn write_page(
    file: *mut ffi::sqlite3_file,
    buffer: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    let write = METHODS.get().and_then(|methods| methods.plain.xWrite);
    let Some(write) = write.filter(|_| len as usize == PAGE_BYTES) else {
        return ffi::SQLITE_IOERR_WRITE;
    };
    // SAFETY: `buffer` holds `len` bytes, which is one page, and so does the copy.
    unsafe {
        let mut page: [u8; PAGE_BYTES] = *buffer.cast();
        let sum = page_sum(&page, offset);
        page[CHECKED_BYTES..].copy_from_slice(&sum);
        note_written(file.addr(), sum, offset);
        write(file, page.as_ptr().cast(), len, offset)
    }
}
