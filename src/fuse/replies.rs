//! Results, as replies to the kernel.

use fuser::{Generation, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyXattr, Request};
use rustix::io::Errno;

use super::attributes::file_attr;
use super::caller::{self, Caller};
use super::kernel::CACHE_TIME;
use crate::error::{Error, Result};
use crate::meta::Inode;

/// Inode numbers are never reused.
pub const GENERATION: Generation = Generation(0);

/// The least room that an entry takes in a reply, without and with attributes.
pub const ENTRY_BYTES: usize = 32;
pub const ENTRY_PLUS_BYTES: usize = 160;
/// Bounds how long a listing keeps the state lock.
const MAX_ENTRIES: usize = 512;

/// How many entries to fetch for a reply.
pub fn entries_in(room_bytes: usize, entry_bytes: usize) -> usize {
    (room_bytes / entry_bytes).clamp(1, MAX_ENTRIES)
}

/// The names that the caller may know of, as `listxattr` gives them.
pub fn xattr_list(request: &Request, names: Vec<Vec<u8>>) -> Vec<u8> {
    let is_visible =
        |name: &Vec<u8>| !name.starts_with(b"trusted.") || caller::is_root(Caller::of(request));
    let visible = names.into_iter().filter(is_visible);
    visible
        .flat_map(|name| name.into_iter().chain([0]))
        .collect()
}

/// Replies with the error, or with what the last expression makes of the value.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(errno(error)),
        }
    };
}
pub(super) use answer;

pub fn answer_empty(reply: ReplyEmpty, result: Result<()>) {
    answer!(reply, result, |()| reply.ok());
}

pub fn answer_attr(reply: ReplyAttr, result: Result<Inode>) {
    answer!(reply, result, |inode| reply
        .attr(&CACHE_TIME, &file_attr(&inode)));
}

pub fn answer_entry(reply: ReplyEntry, result: Result<Inode>) {
    match result {
        Ok(inode) => reply.entry(&CACHE_TIME, &file_attr(&inode), GENERATION),
        Err(error) => reply.error(errno(error)),
    }
}

/// A `room_bytes` of zero asks only for the size.
pub fn answer_xattr(reply: ReplyXattr, room_bytes: u32, result: Result<Vec<u8>>) {
    answer!(reply, result, |value| match value.len() as u32 {
        len_bytes if room_bytes == 0 => reply.size(len_bytes),
        len_bytes if len_bytes > room_bytes => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(&value),
    });
}

/// A caller learns only that it was EIO, so the cause goes to the log.
pub fn errno(error: Error) -> fuser::Errno {
    if error.errno() == Errno::IO {
        log::error!("{error}");
    }
    fuser::Errno::from_i32(error.errno().raw_os_error())
}
