//! Shared mappings of files.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU8, Ordering};

/// A writable, shared mapping of a whole file, which must not shrink meanwhile.
pub struct Mapping {
    start: *mut u8,
    len_bytes: usize,
}

impl Mapping {
    pub fn of(file: &File) -> Mapping {
        let len_bytes = file.metadata().unwrap().len() as usize;
        let (protection, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        let anywhere = std::ptr::null_mut();
        // SAFETY: a new mapping, at an address that the kernel chooses.
        let start = unsafe { libc::mmap(anywhere, len_bytes, protection, libc::MAP_SHARED, fd, 0) };
        assert_ne!(start, libc::MAP_FAILED);
        let start = start.cast();
        Mapping { start, len_bytes }
    }

    fn byte(&self, offset: usize) -> &AtomicU8 {
        assert!(offset < self.len_bytes);
        // SAFETY: the byte lies within the mapping, which lives as long as `self`.
        unsafe { AtomicU8::from_ptr(self.start.add(offset)) }
    }

    pub fn load(&self, offset: usize) -> u8 {
        self.byte(offset).load(Ordering::SeqCst)
    }

    pub fn store(&self, offset: usize, value: u8) {
        self.byte(offset).store(value, Ordering::SeqCst);
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing can use the mapping after this.
        unsafe { libc::munmap(self.start.cast(), self.len_bytes) };
    }
}
