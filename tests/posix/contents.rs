use std::iter::repeat_with;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mendfs::fs::{Allocate, MAX_FILE_BYTES, Seek, SetAttr, SetTime};
use mendfs::host::Clock;
use mendfs::meta::Time;
use parking_lot::Mutex;

use super::*;

/// A file as a byte or a hole at each offset.
type Model = Vec<Option<u8>>;

fn overlay(model: &mut Model, offset: usize, bytes: &[Option<u8>]) {
    if !bytes.is_empty() {
        model.resize(model.len().max(offset + bytes.len()), None);
        model[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

fn change_at_random(fs: &Fs, file: Ino, model: &mut Model, random: &mut fastrand::Rng) {
    let (offset, scale) = (random.usize(..200_000), random.usize(..18));
    let len = random.usize(1..=1 << scale);
    match random.u8(..9) {
        0 => fs.fsync().unwrap(),
        1 => {
            fs.truncate(file, offset as u64).unwrap();
            model.resize(offset, None);
        }
        2 | 3 => {
            let keep_size = random.bool();
            fs.fallocate(
                file,
                offset as u64,
                len as u64,
                Allocate::Zero { keep_size },
            )
            .unwrap();
            let len = if keep_size {
                len.min(model.len().saturating_sub(offset))
            } else {
                len
            };
            overlay(model, offset, &vec![None; len]);
        }
        4 => {
            let source: Model = model.iter().skip(offset + len).take(len).copied().collect();
            let copied = fs.copy_range(
                (file, (offset + len) as u64),
                (file, offset as u64),
                len as u64,
            );
            assert_eq!(copied.unwrap(), source.len() as u64);
            overlay(model, offset, &source);
        }
        _ => {
            let data: Vec<u8> = repeat_with(|| random.u8(1..)).take(len).collect();
            assert_eq!(fs.write(file, offset as u64, &data).unwrap(), len);
            overlay(
                model,
                offset,
                &data.into_iter().map(Some).collect::<Model>(),
            );
        }
    }
}

fn assert_matches(fs: &Fs, file: Ino, model: &Model, probe: usize) {
    let inode = fs.getattr(file).unwrap();
    assert_eq!(inode.size_bytes, model.len() as u64);
    assert_eq!(inode.allocated_bytes, model.iter().flatten().count() as u64);
    let bytes: Vec<u8> = model.iter().map(|byte| byte.unwrap_or(0)).collect();
    assert!(fs.read(file, 0, 1 << 20).unwrap() == bytes);

    let data = (probe..model.len()).find(|&offset| model[offset].is_some());
    let hole = (probe..model.len()).find(|&offset| model[offset].is_none());
    let hole = hole.or((probe < model.len()).then_some(model.len()));
    let seek = |to| {
        fs.seek(file, probe as u64, to)
            .unwrap()
            .map(|offset| offset as usize)
    };
    assert_eq!((seek(Seek::Data), seek(Seek::Hole)), (data, hole));

    let has_data = |page: &[Option<u8>]| page.iter().any(Option::is_some);
    let pages: Vec<bool> = model.chunks(4096).map(has_data).collect();
    for probe in (probe % 1024..model.len() + 1024).step_by(1024) {
        let first = |is_data| (probe..model.len()).find(|offset| pages[offset / 4096] == is_data);
        let hole = first(false).or((probe < model.len()).then_some(model.len()));
        for (to, expected) in [(Seek::Data, first(true)), (Seek::Hole, hole)] {
            let found = fs.seek_by_page(file, probe as u64, to).unwrap();
            assert_eq!(found, expected.map(|at| at as u64), "{to:?} from {probe}");
        }
    }
}

#[test]
fn random_changes_leave_the_bytes_and_holes_of_a_model() {
    let mut fs = Scratch::new();
    let (file, mut model) = (fs.file(ROOT, "f"), Model::new());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        change_at_random(&fs, file, &mut model, &mut random);
        assert_matches(&fs, file, &model, random.usize(..220_000));
    }
    fs.reopen(Access::Read);
    assert_matches(&fs, file, &model, 0);
}

#[test]
fn a_file_grows_to_the_stated_limit_and_no_further() {
    let mut fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    fs.write(file, MAX_FILE_BYTES - 1, b"z").unwrap();
    assert_eq!(errno(fs.write(file, MAX_FILE_BYTES, b"z")), Errno::FBIG);
    assert_eq!(errno(fs.write(file, u64::MAX, b"z")), Errno::FBIG);
    assert_eq!(errno(fs.truncate(file, MAX_FILE_BYTES + 1)), Errno::FBIG);
    fs.reopen(Access::Read);
    assert_eq!(fs.read(file, MAX_FILE_BYTES - 2, 9).unwrap(), &b"\0z"[..]);
    assert_eq!(
        fs.seek(file, 0, Seek::Data).unwrap(),
        Some(MAX_FILE_BYTES - 1)
    );
    assert_eq!(fs.stat(file).allocated_bytes, 1);
}

#[test]
fn fallocate_checks_the_room_and_extends() {
    let fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    let allocate =
        |len_bytes, keep_size| fs.fallocate(file, 0, len_bytes, Allocate::Room { keep_size });
    allocate(1000, false).unwrap();
    allocate(2000, true).unwrap();
    assert_eq!(errno(allocate(1 << 30, false)), Errno::NOSPC);
    assert_eq!(errno(allocate(0, false)), Errno::INVAL);
    assert_eq!(fs.read(file, 0, 9000).unwrap(), vec![0; 1000]);
}

#[test]
fn a_full_pool_fails_the_write_and_still_renames_and_deletes() {
    let fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    let mut data = vec![0; 1 << 20];
    fastrand::Rng::with_seed(2).fill(&mut data);
    let refusal = (0..64).find_map(|mib| fs.write(file, mib << 20, &data).err());
    assert_eq!(refusal.unwrap().errno(), Errno::NOSPC);
    fs.fsync().unwrap();
    fs.mv((ROOT, "f"), (ROOT, "g"), RenameMode::Replace)
        .unwrap();
    fs.unlink(ROOT, b"g").unwrap();
    fs.forget(file, 1).unwrap();
    assert_eq!(
        fs.write(fs.file(ROOT, "h"), 0, &data.repeat(3)).unwrap(),
        3 << 20
    );
}

#[test]
fn set_times_outlast_buffered_data_and_reads() {
    let mut fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    fs.write(file, 0, b"buffered").unwrap();
    let atime = Time {
        seconds: -86_400,
        nanos: 999_999_999,
    };
    let mtime = Time {
        seconds: 1 << 40,
        nanos: 1,
    };
    let times = SetAttr {
        atime: Some(SetTime::At(atime)),
        mtime: Some(SetTime::At(mtime)),
        ..SetAttr::default()
    };
    fs.setattr(file, &times).unwrap();
    fs.read(file, 0, 8).unwrap();
    fs.reopen(Access::Write);
    assert_eq!((fs.stat(file).atime, fs.stat(file).mtime), (atime, mtime));
    fs.write(file, 0, b"later").unwrap();
    assert_eq!(fs.stat(file).mtime, fs.stat(file).ctime);
}

type Interruption = Box<dyn FnOnce() + Send>;

/// Runs something the next time that it is read. A read of a file looks at the clock just
/// before it takes the pool's lock.
#[derive(Default)]
struct InterruptingClock(Mutex<Option<Interruption>>);

impl Clock for InterruptingClock {
    fn wall(&self) -> SystemTime {
        SystemTime::now()
    }

    fn elapsed(&self) -> Duration {
        let interruption = self.0.lock().take();
        interruption.into_iter().for_each(|run| run());
        Duration::ZERO
    }

    fn sleep(&self, _: Duration) {}
}

#[test]
fn a_read_that_races_with_truncating_and_rewriting_sees_no_zeros() {
    // Filling in this hole keeps a read busy while the file is written again.
    const HOLE_BYTES: usize = 128 << 20;
    let (mut fs, clock) = (Scratch::new(), Arc::new(InterruptingClock::default()));
    fs.pool().close().unwrap();
    let mut options = OpenOptions::new(Access::Write);
    options.host.clock = clock.clone();
    let pool = Pool::open(&fs.drives(), &options).unwrap();
    let rewriter = Fs::new(pool.clone()).unwrap();
    fs.fs = Some(Fs::new(pool).unwrap());
    let file = fs.file(ROOT, "f");
    fs.write(file, HOLE_BYTES as u64, b"data").unwrap();

    let (started, rewriting) = std::sync::mpsc::channel();
    *clock.0.lock() = Some(Box::new(move || {
        let empty = SetAttr {
            size_bytes: Some(0),
            ..SetAttr::default()
        };
        rewriter.setattr(file, &empty).unwrap();
        let rewrite = move || {
            std::thread::sleep(Duration::from_millis(5));
            rewriter.write(file, HOLE_BYTES as u64, b"data").unwrap();
        };
        started.send(std::thread::spawn(rewrite)).unwrap();
    }));
    let read = fs.read(file, 0, HOLE_BYTES + 4).unwrap();
    rewriting.try_recv().unwrap().join().unwrap();
    assert!(read.is_empty() || read.ends_with(b"data"));
}
