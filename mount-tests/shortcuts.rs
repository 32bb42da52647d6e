//! What the mount must do by itself because it spares the kernel a round trip
//! or a copy.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::sync::atomic::{AtomicU8, Ordering};

use rustix::fs::{AtFlags, CWD, SeekFrom, linkat, seek};

use crate::harness::{MIB, Pool, Run, eventually, noise};

#[test]
fn synchronous_writes_to_a_new_file_survive_a_kill() {
    let mut pool = Pool::mounted(&[]);
    let mut options = File::options();
    options.write(true).create(true).custom_flags(libc::O_DSYNC);
    options
        .open(pool.path("f"))
        .unwrap()
        .write_all(b"safe")
        .unwrap();
    pool.kill();
    pool.mount();
    assert_eq!(fs::read(pool.path("f")).unwrap(), b"safe");
}

#[test]
fn a_reader_close_behind_the_writer_of_a_new_file_sees_its_bytes() {
    let pool = Pool::mounted(&[]);
    let data = noise(1, MIB);
    let mut writer = File::create(pool.path("f")).unwrap();
    let reader = File::open(pool.path("f")).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            data.chunks(333)
                .for_each(|piece| writer.write_all(piece).unwrap())
        });
        let (mut buffer, mut offset) = ([0; 8192], 0);
        while offset < data.len() {
            let len_bytes = reader.read_at(&mut buffer, offset as u64).unwrap();
            assert!(
                buffer[..len_bytes] == data[offset..][..len_bytes],
                "at {offset}"
            );
            offset += len_bytes;
        }
    });
    assert!(fs::read(pool.path("f")).unwrap() == data);
}

/// Makes a file as `mkstemp` does, and gives `act` that and a shared mapping of it.
fn with_mapped_file(pool: &Pool, act: impl FnOnce(&File, *mut u8)) {
    let file = File::create_new(pool.path("f")).unwrap();
    file.set_len(MIB as u64).unwrap();
    let (protection, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
    let anywhere = std::ptr::null_mut();
    // SAFETY: a new mapping of the whole file, at an address the kernel chooses.
    let map = unsafe { libc::mmap(anywhere, MIB, protection, libc::MAP_SHARED, fd, 0) };
    assert_ne!(map, libc::MAP_FAILED);
    act(&file, map.cast());
    // SAFETY: nothing uses the mapping after this.
    unsafe { libc::munmap(map, MIB) };
}

#[test]
fn bytes_stored_through_a_mapping_are_never_called_a_hole() {
    with_mapped_file(&Pool::mounted(&[]), |file, map| {
        // SAFETY: both offsets lie within the mapping.
        let store = |offset: usize| unsafe { map.add(offset).write_volatile(1) };
        store(MIB / 2);
        assert_eq!(seek(file, SeekFrom::Data(0)), Ok(MIB as u64 / 2));
        store(0);
        assert!((1..MIB as u64 / 2).contains(&seek(file, SeekFrom::Hole(0)).unwrap()));
    });
}

#[test]
fn a_new_files_reads_writes_and_mapping_agree() {
    let mut pool = Pool::mounted(&[]);
    let (mut rng, mut model) = (fastrand::Rng::with_seed(1), vec![0; MIB]);
    with_mapped_file(&pool, |file, map| {
        let second = File::open(pool.path("f")).unwrap();
        for step in 0..4000 {
            let (offset, mut bytes) = (rng.usize(..40_000), noise(step, rng.usize(1..9000)));
            let (expected, way) = (&mut model[offset..][..bytes.len()], rng.u8(..5));
            if way < 2 {
                expected.copy_from_slice(&bytes);
            }
            match way {
                0 => file.write_all_at(&bytes, offset as u64).unwrap(),
                // SAFETY: the range lies within the mapping.
                1 => unsafe { map.add(offset).copy_from(bytes.as_ptr(), bytes.len()) },
                // SAFETY: likewise.
                2 => unsafe { map.add(offset).copy_to(bytes.as_mut_ptr(), bytes.len()) },
                3 => file.read_exact_at(&mut bytes, offset as u64).unwrap(),
                _ => second.read_exact_at(&mut bytes, offset as u64).unwrap(),
            }
            assert!(bytes == expected, "step {step}, way {way}");
        }
        file.sync_all().unwrap();
    });
    pool.kill();
    pool.mount();
    assert!(fs::read(pool.path("f")).unwrap() == model);
}

#[test]
fn stores_through_a_mapping_never_undo_a_write_to_the_same_page() {
    with_mapped_file(&Pool::mounted(&[]), |file, map| {
        // SAFETY: the byte lies within the mapping, which outlives the scope below.
        let byte = unsafe { AtomicU8::from_ptr(map.add(2000)) };
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for count in 0..5000_u32 {
                    let mut found = [0; 4];
                    file.write_all_at(&count.to_le_bytes(), 0).unwrap();
                    file.read_exact_at(&mut found, 0).unwrap();
                    assert_eq!(u32::from_le_bytes(found), count);
                }
            });
            while !writer.is_finished() {
                byte.fetch_add(1, Ordering::Relaxed);
                std::thread::yield_now();
            }
        });
    });
}

#[test]
fn every_unprivileged_change_clears_the_set_id_bits() {
    let mut pool = Pool::create(&[]);
    pool.mount_with(&["-o", "allow_other,suid"]);
    let script = r#"
        as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups bash -c "$1"; }
        echo text >source
        for change in 'echo x >>f' ': >f' 'truncate -s 1 f' 'fallocate -l 9999 f' 'cat source 1<>f'; do
            echo text >f
            chmod 6777 f
            bash -c "$change"
            stat -c %a f
            as_nobody "$change"
            stat -c %a f
        done
        chown 65534:0 f
        chmod 2755 f
        as_nobody 'setfacl -m u:1:r f'
        stat -c %a f"#;
    let modes = pool.shell(script).succeeds().stdout;
    assert_eq!(modes, "6777\n777\n".repeat(5) + "755\n");
}

#[test]
fn a_temporary_file_goes_when_closed_unless_it_was_linked() {
    let pool = Pool::mounted(&[]);
    let mut options = File::options();
    options.write(true).custom_flags(libc::O_TMPFILE);
    let [mut kept, dropped] = [(); 2].map(|()| options.open(&pool.mountpoint).unwrap());
    kept.write_all(b"kept").unwrap();
    assert_eq!(dropped.metadata().unwrap().nlink(), 0);
    linkat(&kept, "", CWD, pool.path("f"), AtFlags::EMPTY_PATH).unwrap();
    drop((kept, dropped));
    eventually("only the root and the linked file remain", || {
        let stat = rustix::fs::statvfs(&pool.mountpoint).unwrap();
        stat.f_files - stat.f_ffree == 2
    });
    assert_eq!(fs::read(pool.path("f")).unwrap(), b"kept");
}
