//! A block device that is as slow as a hard disk: a loop device on a FUSE file, whose bytes are
//! in an image and whose answers wait for a [`Head`].

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, INodeNo,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyWrite, Request,
    WriteFlags,
};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::head::{Counts, Head, Speed};
use crate::{Result, run};

const DISK_BYTES: u64 = 256 << 30;
/// As many as a disk's own queue and the kernel's would hold.
const QUEUE_DEPTH: u16 = 64;

struct Mechanism {
    head: Mutex<Head>,
    has_work: Condvar,
}

impl Mechanism {
    /// Returns once nobody else has the mechanism.
    fn turn(self: Arc<Self>) {
        let mut head = self.head.lock();
        while Arc::strong_count(&self) > 1 {
            let Some((transfer, ends)) = head.begin() else {
                self.has_work.wait_for(&mut head, Duration::from_secs(1));
                continue;
            };
            let left = ends.saturating_duration_since(Instant::now());
            MutexGuard::unlocked(&mut head, || std::thread::sleep(left));
            head.end(transfer);
        }
    }

    fn ask(&self, ask: impl FnOnce(&mut Head)) {
        ask(&mut self.head.lock());
        self.has_work.notify_one();
    }
}

/// A filesystem whose root is the one file.
struct Face {
    image: File,
    mechanism: Arc<Mechanism>,
}

impl Filesystem for Face {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        _ = config.add_capabilities(fuser::InitFlags::FUSE_ASYNC_DIO);
        _ = config.set_max_background(QUEUE_DEPTH);
        Ok(())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: DISK_BYTES,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        };
        reply.attr(&Duration::from_secs(1 << 20), &attributes);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len_bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes: Vec<u8> = vec![0; len_bytes as usize];
        if self.image.read_exact_at(&mut bytes, offset).is_err() {
            return reply.error(Errno::EIO);
        }
        let range = offset..offset + u64::from(len_bytes);
        self.mechanism
            .ask(|head| head.add(range, false, Box::new(move || reply.data(&bytes))));
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if self.image.write_all_at(bytes, offset).is_err() {
            return reply.error(Errno::EIO);
        }
        let (range, len_bytes) = (offset..offset + bytes.len() as u64, bytes.len() as u32);
        self.mechanism
            .ask(|head| head.add(range, true, Box::new(move || reply.written(len_bytes))));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.mechanism
            .ask(|head| head.flush(Box::new(move || reply.ok())));
    }
}

pub struct Disk {
    pub device: String,
    /// Where its filesystem is mounted, if it has one of its own.
    pub dir: PathBuf,
    image: PathBuf,
    face: PathBuf,
    mechanism: Arc<Mechanism>,
    _session: BackgroundSession,
}

impl Disk {
    /// Makes its files in `root`, under names that start with `name`.
    pub fn new(root: &Path, name: &str, speed: Speed) -> Result<Disk> {
        let dir = root.join(name);
        let [path, face] = ["image", "face"].map(|ending| dir.with_extension(ending));
        std::fs::create_dir(&dir)?;
        File::create_new(&face)?;
        let image = File::create_new(&path)?;
        image.set_len(DISK_BYTES)?;
        let mechanism = Arc::new(Mechanism {
            head: Mutex::new(Head::new(speed)),
            has_work: Condvar::new(),
        });
        let [turning, served] = [(); 2].map(|()| mechanism.clone());
        std::thread::spawn(move || turning.turn());
        let served = Face {
            image,
            mechanism: served,
        };
        let session = fuser::spawn_mount(served, &face, &Config::default())?;
        let device = run!("losetup", "--find", "--show", "--direct-io=on", &face)?;
        Ok(Disk {
            device: device.trim().to_owned(),
            dir,
            image: path,
            face,
            mechanism,
            _session: session,
        })
    }

    pub fn counts(&self) -> Counts {
        self.mechanism.head.lock().counts()
    }

    /// It writes to the image, which is quicker. No background work is left to the kernel.
    pub fn make_ext4(&self) -> Result<()> {
        run!(
            "mkfs.ext4",
            "-q",
            "-T",
            "largefile",
            "-E",
            "nodiscard,lazy_journal_init=1",
            &self.image
        )?;
        run!("blockdev", "--flushbufs", &self.device)?;
        self.mount()
    }

    pub fn mount(&self) -> Result<()> {
        let options = "noatime,noinit_itable,no_prefetch_block_bitmaps";
        run!("mount", "-o", options, &self.device, &self.dir).map(drop)
    }

    pub fn unmount(&self) -> Result<()> {
        run!("umount", &self.dir).map(drop)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = self.unmount();
        let _ = run!("losetup", "--detach", &self.device);
        // The loop device lets go of the file a moment later.
        let _ = run!("umount", "--lazy", &self.face);
    }
}
