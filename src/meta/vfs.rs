//! The VFS through which SQLite keeps a database in a [`PageFile`].
//!
//! It has one file and one connection, so it takes no locks and makes no journal.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::io::{self, ErrorKind};
use std::sync::{Arc, LazyLock};

use rusqlite::{Connection, OpenFlags, ffi};

use super::page_file::{PAGE_BYTES, PageFile};

const VFS_NAME: &CStr = c"mendfs";

/// What SQLite holds for an open file.
#[repr(C)]
struct OpenFile {
    base: ffi::sqlite3_file,
    pages: Arc<PageFile>,
}

thread_local! {
    /// Passes a file from [`open`] to [`open_file`], which SQLite calls on the same thread.
    static OPENING: Cell<Option<Arc<PageFile>>> = const { Cell::new(None) };
}

static METHODS: ffi::sqlite3_io_methods = ffi::sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(do_nothing),
    xFileSize: Some(size),
    xLock: Some(do_nothing),
    xUnlock: Some(do_nothing),
    xCheckReservedLock: Some(is_reserved),
    xFileControl: Some(control),
    xSectorSize: None,
    xDeviceCharacteristics: Some(characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

static REGISTERED: LazyLock<c_int> = LazyLock::new(|| {
    // SAFETY: the bundled SQLite always has a default VFS. Those of its methods that the
    // copy keeps take no file. The copy is never freed.
    unsafe {
        // Turn off SQLite's memory statistics, which put every allocation behind one lock. If
        // SQLite is already running, this is refused and does no harm.
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0 as c_int);
        let vfs = ffi::sqlite3_vfs {
            zName: VFS_NAME.as_ptr(),
            szOsFile: size_of::<OpenFile>() as c_int,
            xOpen: Some(open_file),
            xAccess: Some(exists),
            ..*ffi::sqlite3_vfs_find(std::ptr::null())
        };
        ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0)
    }
});

pub fn open_in_memory() -> rusqlite::Result<Connection> {
    LazyLock::force(&REGISTERED);
    Connection::open_in_memory()
}

pub fn open(pages: Arc<PageFile>) -> rusqlite::Result<Connection> {
    LazyLock::force(&REGISTERED);
    OPENING.set(Some(pages));
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    // The name is a dummy: `open_file` takes the file from `OPENING`.
    let opened = Connection::open_with_flags_and_vfs("/mendfs-pages", flags, VFS_NAME);
    OPENING.set(None);
    let sql = opened?;
    sql.pragma_update(None, "page_size", PAGE_BYTES as u32)?;
    Ok(sql)
}

unsafe extern "C" fn open_file(
    _: *mut ffi::sqlite3_vfs,
    _: *const c_char,
    file: *mut ffi::sqlite3_file,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: `file` has the room of `szOsFile`, aligned to eight bytes. SQLite closes it
    // only if `pMethods` is set.
    unsafe {
        let Some(pages) = OPENING.take() else {
            (*file).pMethods = std::ptr::null();
            return ffi::SQLITE_CANTOPEN;
        };
        let base = ffi::sqlite3_file { pMethods: &METHODS };
        file.cast::<OpenFile>().write(OpenFile { base, pages });
        if !out_flags.is_null() {
            *out_flags = flags;
        }
    }
    ffi::SQLITE_OK
}

/// # Safety
///
/// `file` must be one that [`open_file`] opened, and stay open.
unsafe fn pages_of<'a>(file: *mut ffi::sqlite3_file) -> &'a PageFile {
    // SAFETY: as the caller promises.
    unsafe { &(*file.cast::<OpenFile>()).pages }
}

unsafe extern "C" fn close(file: *mut ffi::sqlite3_file) -> c_int {
    // SAFETY: SQLite closes an open file once, and doesn't use it again.
    unsafe { file.cast::<OpenFile>().drop_in_place() };
    ffi::SQLITE_OK
}

fn code_of(done: io::Result<()>, otherwise: c_int) -> c_int {
    match done.map_err(|error| error.kind()) {
        Ok(()) => ffi::SQLITE_OK,
        Err(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => ffi::SQLITE_FULL,
        Err(ErrorKind::InvalidData) => ffi::SQLITE_IOERR_DATA,
        Err(_) => otherwise,
    }
}

/// SQLite reads a page, or a part of the first one.
unsafe extern "C" fn read(
    file: *mut ffi::sqlite3_file,
    buffer: *mut c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    let (index, start) = (offset as usize / PAGE_BYTES, offset as usize % PAGE_BYTES);
    let mut page: [u8; PAGE_BYTES] = [0; PAGE_BYTES];
    // SAFETY: the file is open.
    let done = unsafe { pages_of(file) }.read(index, &mut page);
    let Some(part) = page.get(start..start + len as usize) else {
        return ffi::SQLITE_IOERR_READ;
    };
    // SAFETY: `buffer` has room for `len` bytes.
    unsafe { buffer.cast::<u8>().copy_from(part.as_ptr(), part.len()) };
    code_of(done, ffi::SQLITE_IOERR_READ)
}

unsafe extern "C" fn write(
    file: *mut ffi::sqlite3_file,
    buffer: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    if (len as usize, offset as usize % PAGE_BYTES) != (PAGE_BYTES, 0) {
        return ffi::SQLITE_IOERR_WRITE;
    }
    // SAFETY: the file is open, and `buffer` holds `len` bytes, which is one page.
    let done = unsafe { pages_of(file).write(offset as usize / PAGE_BYTES, &*buffer.cast()) };
    code_of(done, ffi::SQLITE_IOERR_WRITE)
}

unsafe extern "C" fn truncate(file: *mut ffi::sqlite3_file, len_bytes: i64) -> c_int {
    // SAFETY: the file is open.
    unsafe { pages_of(file) }.truncate(len_bytes as usize / PAGE_BYTES);
    ffi::SQLITE_OK
}

unsafe extern "C" fn size(file: *mut ffi::sqlite3_file, len_bytes: *mut i64) -> c_int {
    // SAFETY: the file is open, and SQLite passes room for the answer.
    unsafe { *len_bytes = (pages_of(file).pages() * PAGE_BYTES) as i64 };
    ffi::SQLITE_OK
}

/// SQLite asks only whether a journal exists, and none ever does.
unsafe extern "C" fn exists(
    _: *mut ffi::sqlite3_vfs,
    _: *const c_char,
    _: c_int,
    answer: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes room for the answer.
    unsafe { *answer = 0 };
    ffi::SQLITE_OK
}

unsafe extern "C" fn is_reserved(_: *mut ffi::sqlite3_file, answer: *mut c_int) -> c_int {
    // SAFETY: SQLite passes room for the answer.
    unsafe { *answer = 0 };
    ffi::SQLITE_OK
}

extern "C" fn do_nothing(_: *mut ffi::sqlite3_file, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

extern "C" fn control(_: *mut ffi::sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

/// Claims no capabilities. With `SQLITE_IOCAP_SUBPAGE_READ`, SQLite would read long values in parts
/// of pages, bypassing its own cache.
extern "C" fn characteristics(_: *mut ffi::sqlite3_file) -> c_int {
    0
}
