//! Random bytes that follow a run's seed, so that a run on an encrypted pool replays too.
//!
//! The program takes its keys and salts from the kernel, and has no way to be given others. So this
//! test program takes the place of the C library's call.

use std::cell::RefCell;

use fastrand::Rng;

thread_local! {
    static SOURCE: RefCell<Option<Rng>> = const { RefCell::new(None) };
}

/// It holds for this thread.
pub fn follow(seed: u64) {
    SOURCE.set(Some(Rng::with_seed(!seed)));
}

/// The standard library asks with a flag, for its hash tables, and only once in each thread.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, len_bytes: usize, flags: u32) -> isize {
    SOURCE.with_borrow_mut(|source| match source {
        Some(rng) if flags == 0 && len_bytes > 0 => {
            // SAFETY: the caller gives a buffer of that length.
            rng.fill(unsafe { std::slice::from_raw_parts_mut(buffer, len_bytes) });
            len_bytes as isize
        }
        // SAFETY: these are the caller's own arguments.
        _ => unsafe { libc::syscall(libc::SYS_getrandom, buffer, len_bytes, flags) as isize },
    })
}
