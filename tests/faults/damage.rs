//! What happens to a drive's files behind the pool's back.

use fastrand::Rng;
use mendfs::drive::DriveFile;

use crate::disk::Disk;
use crate::image::PAGE_BYTES;

#[derive(Clone, Copy, Debug)]
pub enum Damage {
    Rot,
    Truncate,
    Delete,
    Swap,
}

impl Damage {
    pub const ALL: [Damage; 4] = [Damage::Rot, Damage::Truncate, Damage::Delete, Damage::Swap];

    pub fn name(self) -> &'static str {
        match self {
            Damage::Rot => "bytes rotted",
            Damage::Truncate => "file truncated",
            Damage::Delete => "file deleted",
            Damage::Swap => "files swapped",
        }
    }

    /// Damages each of the files that `is_hit` picks. Returns how many that was.
    pub fn apply(self, disk: &Disk, rng: &mut Rng, is_hit: impl FnMut(&DriveFile) -> bool) -> u64 {
        let mut files = disk.files();
        let names: Vec<DriveFile> = files.keys().copied().filter(is_hit).collect();
        for name in &names {
            let mut file = files.remove(name).unwrap();
            match self {
                Damage::Delete => continue,
                Damage::Truncate => file.truncate(rng.u64(..=file.len_bytes() / 2)),
                Damage::Rot => {
                    for page in file.page_offsets() {
                        file.rot(page + rng.u64(..PAGE_BYTES) / rng.u64(1..100));
                    }
                }
                Damage::Swap => {
                    if let Some(other) = rng.choice(&names).and_then(|other| files.get_mut(other)) {
                        std::mem::swap(&mut file, other);
                    }
                }
            }
            file.evict();
            files.insert(*name, file);
        }
        names.len() as u64
    }
}
