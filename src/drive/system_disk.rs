//! The filesystems of the machine itself. A directory under the mountpoint of a disk that isn't
//! mounted lies on one of them, and would be lost with the machine.

use std::path::Path;
use std::sync::Arc;

use super::{Directory, Drive, GLANCE, look_up};
use crate::error::{Error, Result, shown};
use crate::host::Host;

/// The filesystem that a directory is on, or would be made on. `None` if it doesn't say at once.
pub fn filesystem_of(drive: &Arc<dyn Drive>, host: &Host) -> Option<u64> {
    let asked = drive.clone();
    let space = look_up(host, drive.path(), GLANCE, move |_| asked.space());
    Some(space?.ok()?.backing.filesystem)
}

/// Refuses a new drive that lies on the root's filesystem or the state directory's, unless that is
/// among `others`, the filesystems of the pool's other drives.
pub fn check_off_system_disk(
    new: &Arc<dyn Drive>,
    others: &[u64],
    state_dir: Option<&Path>,
    host: &Host,
) -> Result<()> {
    let Some(filesystem) = filesystem_of(new, host).filter(|it| !others.contains(it)) else {
        return Ok(());
    };
    let mut own_dirs = [Path::new("/")].into_iter().chain(state_dir);
    match own_dirs.find(|dir| filesystem_of(&Directory::at(dir), host) == Some(filesystem)) {
        None => Ok(()),
        Some(dir) => Err(Error::Refused(format!(
            "{} is on the system's disk, as {} is, and the pool's other drives aren't; mount its own disk, or give --allow-system-disk if you mean it",
            shown(new.path()),
            shown(dir)
        ))),
    }
}
