//! A client's socket once it carries a replication, which may rest for any time.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const LOOK_UP_EVERY: Duration = Duration::from_millis(200);

/// It waits for the client until the daemon stops, so that no client can hold up the unmount.
#[derive(Clone, Copy)]
pub struct Patient<'a> {
    client: &'a UnixStream,
    stopping: &'a AtomicBool,
}

impl<'a> Patient<'a> {
    pub fn new(client: &'a UnixStream, stopping: &'a AtomicBool) -> io::Result<Patient<'a>> {
        client.set_read_timeout(Some(LOOK_UP_EVERY))?;
        client.set_write_timeout(Some(LOOK_UP_EVERY))?;
        Ok(Patient { client, stopping })
    }

    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    fn persist(&self, mut call: impl FnMut(&UnixStream) -> io::Result<usize>) -> io::Result<usize> {
        loop {
            match call(self.client) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && !self.is_stopping() => {}
                outcome => return outcome,
            }
        }
    }
}

impl Read for Patient<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.persist(|mut client| client.read(buffer)) {
            _ if self.is_stopping() => Err(io::Error::other("the pool was unmounted")),
            outcome => outcome,
        }
    }
}

impl Write for Patient<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.persist(|mut client| client.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
