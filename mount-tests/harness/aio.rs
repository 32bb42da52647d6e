//! Linux's native asynchronous I/O, as libaio does it.

use std::fs::File;
use std::os::fd::AsRawFd;

pub struct Aio(libc::c_ulong);

impl Aio {
    pub fn start() -> Aio {
        let mut context: libc::c_ulong = 0;
        // SAFETY: the kernel writes only `context`.
        assert_eq!(
            unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut context) },
            0
        );
        Aio(context)
    }

    /// Writes at the start of the file with these `RWF_` flags, and waits for the completion.
    pub fn write(&self, file: &File, data: &[u8], flags: i32) {
        const PWRITE: u16 = 1;
        // SAFETY: an `iocb` holds only numbers.
        let mut request: libc::iocb = unsafe { std::mem::zeroed() };
        request.aio_lio_opcode = PWRITE;
        request.aio_fildes = file.as_raw_fd() as u32;
        request.aio_rw_flags = flags;
        (request.aio_buf, request.aio_nbytes) = (data.as_ptr() as u64, data.len() as u64);
        let (requests, mut event) = ([&raw mut request], [0_i64; 4]);
        let (one, for_ever) = (1 as libc::c_long, std::ptr::null::<libc::timespec>());
        // SAFETY: the request and its data outlive the wait, and `event` is as
        // large as an `io_event`.
        unsafe {
            assert_eq!(
                libc::syscall(libc::SYS_io_submit, self.0, one, &requests),
                1
            );
            let events = &raw mut event;
            assert_eq!(
                libc::syscall(libc::SYS_io_getevents, self.0, one, one, events, for_ever),
                1
            );
        }
        let [_, _, written_bytes, _] = event;
        assert_eq!(written_bytes, data.len() as i64);
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: no request is in flight.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}
