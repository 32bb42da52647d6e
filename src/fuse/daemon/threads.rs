//! Starting the daemon's own threads, which are named and never joined.

use crate::error::{Error, Result};

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned());
    match thread.spawn(work) {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::Refused(format!("can't start a thread: {error}"))),
    }
}
