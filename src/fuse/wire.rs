//! The few messages to the kernel that fuser can't make. Their layouts are those of the kernel's
//! include/uapi/linux/fuse.h.

use std::time::Duration;

use super::attributes::file_attr;
use crate::meta::Inode;

const OUT_HEADER_BYTES: usize = 16;

/// An answer to the request with this id, or a notification if the id is zero.
pub fn message(status: i32, id: &[u8], body: &[u8]) -> Vec<u8> {
    let len_bytes = (OUT_HEADER_BYTES + body.len()) as u32;
    [&len_bytes.to_ne_bytes(), &status.to_ne_bytes(), id, body].concat()
}

/// The answer to a lookup. fuser's always gives the node's id as `st_ino`, and this gives that of
/// `inode`. The kernel may keep the name and the attributes for so long each.
pub fn entry(node: u64, inode: &Inode, [name_time, attr_time]: [Duration; 2]) -> Vec<u8> {
    let (attr, times) = (file_attr(inode), [inode.atime, inode.mtime, inode.ctime]);
    // The zeros are the generation, the nanoseconds of the two durations, and the flags.
    let head = [node, 0, name_time.as_secs(), attr_time.as_secs(), 0];
    let sizes = [inode.ino.0, attr.size, attr.blocks];
    let words = head
        .into_iter()
        .chain(sizes)
        .chain(times.map(|time| time.seconds as u64));
    let rest = [
        inode.mode,
        attr.nlink,
        attr.uid,
        attr.gid,
        attr.rdev,
        attr.blksize,
        0,
    ];
    let halves = times.map(|time| time.nanos).into_iter().chain(rest);
    words
        .flat_map(u64::to_ne_bytes)
        .chain(halves.flat_map(u32::to_ne_bytes))
        .collect()
}

/// One item of a listing with attributes. `entry` is what a lookup of it would be answered with.
pub fn listed(mut entry: Vec<u8>, inode: &Inode, cookie: u64, name: &[u8]) -> Vec<u8> {
    entry.extend([inode.ino.0, cookie].map(u64::to_ne_bytes).as_flattened());
    entry.extend(
        [name.len() as u32, inode.mode >> 12]
            .map(u32::to_ne_bytes)
            .as_flattened(),
    );
    entry.extend(name);
    entry.resize(entry.len().next_multiple_of(size_of::<u64>()), 0);
    entry
}
