//! Disks with real filesystems, which can be unplugged, and filled by other programs.
//!
//! Each loop device is set to detach itself when its filesystem is unmounted. So the
//! end of the test's `Scratch` releases it, however the test went.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use super::{KIB, MIB, Run, Scratch, noise, shell};

/// `EXT4_IOC_SHUTDOWN`, which XFS knows as `XFS_IOC_GOINGDOWN`.
const SHUTDOWN: u32 = 0x8004_587d;
const WITHOUT_FLUSHING: u32 = 2;
const FILLER: &str = "filler";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Ext4,
    /// With a tenth of its blocks reserved for root.
    Ext4WithReserve,
    /// At least 300 MiB.
    Xfs,
    /// The same with blocks of 16 KiB, which takes Linux 6.12.
    XfsWithLargeBlocks,
    /// At least 128 MiB.
    Btrfs,
    /// It has no holes.
    Exfat,
}

pub struct Disk {
    image: PathBuf,
    root: PathBuf,
    format: Format,
}

impl Disk {
    /// An empty disk, mounted at `name`. Its image is sparse, and in memory.
    #[track_caller]
    pub fn new(scratch: &Scratch, name: &str, format: Format, size_mib: usize) -> Disk {
        let store = scratch.disk(&format!("{name}-store"), size_mib + 1);
        Disk::with_image(store.join("image"), scratch.dir(name), format, size_mib)
    }

    /// Like `new`, with the image in a place of the caller's choice.
    #[track_caller]
    pub fn with_image(image: PathBuf, root: PathBuf, format: Format, size_mib: usize) -> Disk {
        let file = File::create_new(&image).unwrap();
        file.set_len((size_mib * MIB) as u64).unwrap();
        drop(file);
        let disk = Disk {
            image,
            root,
            format,
        };
        disk.run(match format {
            Format::Ext4 => r#"mkfs.ext4 -q -b 4096 -m 0 "$image""#,
            Format::Ext4WithReserve => r#"mkfs.ext4 -q -b 4096 -m 10 "$image""#,
            Format::Xfs => r#"mkfs.xfs -q "$image""#,
            Format::XfsWithLargeBlocks => r#"mkfs.xfs -q -b size=16384 "$image""#,
            Format::Btrfs => r#"mkfs.btrfs -q "$image""#,
            Format::Exfat => r#"mkfs.exfat "$image""#,
        });
        disk.mount();
        disk
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn image(&self) -> &Path {
        &self.image
    }

    #[track_caller]
    pub fn mount(&self) {
        self.run(match self.format {
            // Detaching a device that is in use takes effect when its user closes it.
            Format::Exfat => {
                r#"device=$(losetup --find --show "$image")
                trap 'losetup --detach "$device"' EXIT
                mount.exfat-fuse "$device" "$root""#
            }
            _ => r#"mount -o loop "$image" "$root""#,
        });
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.run(r#"umount "$root""#);
    }

    /// From now on all I/O fails, and what wasn't synced is gone. The disk stays
    /// mounted, and ext4 goes on answering `stat`. For ext4 and XFS only.
    #[track_caller]
    pub fn unplug(&self) {
        let root = File::open(&self.root).unwrap();
        // SAFETY: the descriptor is open, and this request only reads one `u32`.
        let result = unsafe { libc::ioctl(root.as_raw_fd(), SHUTDOWN as _, &WITHOUT_FLUSHING) };
        let error = io::Error::last_os_error();
        assert!(result == 0, "can't shut {:?} down: {error}", self.root);
    }

    /// Brings it back as a reboot would. No program may still be using it.
    #[track_caller]
    pub fn plug_back(&self) {
        self.unmount();
        self.mount();
    }

    #[track_caller]
    fn run(&self, script: &str) {
        let mut command = shell(Path::new("/"), script);
        command.env("image", &self.image).env("root", &self.root);
        command.succeeds();
    }
}

/// Takes every free page of the small filesystem that is mounted at `root`.
#[track_caller]
pub fn fill_host(root: &Path) {
    assert!(super::is_mounted(root), "{root:?} is no disk of its own");
    let mut options = File::options();
    let filler = options.create(true).append(true).open(root.join(FILLER));
    let mut filler = filler.unwrap();
    // A sync gives back what the host had set aside for writes under way.
    for len_bytes in [MIB, 4 * KIB, 4 * KIB] {
        let piece = noise(0, len_bytes);
        let error = std::iter::repeat_with(|| filler.write_all(&piece)).find_map(Result::err);
        assert_eq!(error.unwrap().kind(), io::ErrorKind::StorageFull);
        filler.sync_all().unwrap();
    }
}

/// Undoes `fill_host`.
#[track_caller]
pub fn free_host(root: &Path) {
    fs::remove_file(root.join(FILLER)).unwrap();
    rustix::fs::syncfs(File::open(root).unwrap()).unwrap();
}
