//! Having the C library give back the memory that large commits have used.
//!
//! glibc gives threads heaps of their own. Left to itself, it lets each keep twice the largest
//! allocation that has ever been freed. Any of the daemon's many workers may come to make a large
//! commit, so after a burst of changes those heaps would hold more than the database's cache does.

/// Makes each heap keep little more than a block's worth of free memory.
pub fn limit_retained() {
    #[cfg(target_env = "gnu")]
    for setting in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        const BYTES: libc::c_int = 5 << 20;
        // SAFETY: it takes no pointer, and changes only how later allocations are served.
        unsafe { libc::mallopt(setting, BYTES) };
    }
}
