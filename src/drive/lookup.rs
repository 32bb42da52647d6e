//! Looking at a path that may be on a disk that hangs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use crate::host::{Host, Workers};

/// Enough for a disk that is turning.
pub const GLANCE: Duration = Duration::from_secs(2);

/// The paths at which a thread is stuck. One for each is enough.
static STUCK: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// What `look` finds at `path`. `None` if that takes longer than `limit`, or if an earlier
/// look at the same path did and still hasn't ended.
pub fn look_up<T: Send + 'static>(
    host: &Host,
    path: &Path,
    limit: Duration,
    look: impl FnOnce(&Path) -> T + Send + 'static,
) -> Option<T> {
    if STUCK.lock().contains(path) {
        return None;
    }
    let (worker, owned) = (Workers::new(host, "look-up", 1), path.to_owned());
    let found = worker.run(move || look(&owned)).wait_for(limit);
    if found.is_none() {
        let stuck = path.to_owned();
        STUCK.lock().insert(stuck.clone());
        worker.run(move || STUCK.lock().remove(&stuck));
    }
    found
}

/// [`look_up`] for a command, which goes on without the answer if a glance isn't enough.
pub fn glance_at<T: Send + 'static>(
    path: &Path,
    look: impl FnOnce(&Path) -> T + Send + 'static,
) -> Option<T> {
    look_up(&Host::default(), path, GLANCE, look)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_hangs_holds_one_thread_until_it_answers() {
        let (host, path) = (Host::default(), Path::new("/hangs"));
        let (answer, wait) = crossbeam_channel::bounded::<()>(0);
        assert_eq!(
            look_up(&host, path, Duration::ZERO, move |_| wait.recv()),
            None
        );
        assert_eq!(
            look_up(&host, path, Duration::MAX, |_| panic!("asked again")),
            None::<()>
        );
        assert_eq!(glance_at(Path::new("/other"), |_| 1), Some(1));
        drop(answer);
        while glance_at(path, |_| ()).is_none() {
            std::thread::yield_now();
        }
    }
}
