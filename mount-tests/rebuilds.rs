//! Repairs of pools that have more wrong with them than one dead drive.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::harness::*;

const PAGE_BYTES: usize = 4 * KIB;
const FRAME_BYTES: usize = 128 * KIB;
/// Room enough for blocks of full size, whose symbols hold many frames.
const LARGE_BLOCKS: [&str; 4] = ["--policy", "h", "--capacity", "1T"];

/// Where a file holds `page` at a page boundary.
fn offsets_of(page: &[u8], file: &Path) -> Vec<u64> {
    let bytes = fs::read(file).unwrap();
    let pages = bytes.chunks(PAGE_BYTES).zip((0..).step_by(PAGE_BYTES));
    let found = pages.filter(|(candidate, _)| *candidate == page);
    found.map(|(_, offset)| offset).collect()
}

fn spoil_sector(file: &Path, offset: u64) {
    let file = File::options().write(true).open(file).unwrap();
    file.write_all_at(&noise(offset, 512), offset).unwrap();
}

/// The drive, column and offset that hold this page of a file of noise.
fn locate(pool: &Pool, data: &[u8], offset: usize) -> (usize, PathBuf, u64) {
    for (drive, dir) in pool.drives.iter().enumerate() {
        for column in drive_files(dir, "column") {
            if let [at] = offsets_of(&data[offset..][..PAGE_BYTES], &column)[..] {
                return (drive, column, at);
            }
        }
    }
    panic!("no column holds the page at {offset}");
}

/// An unmounted pool with one block, and the drives of that block's four data symbols.
/// One sector of the third symbol has rotted.
fn one_block_with_a_rotten_sector(drive_count: usize) -> (Pool, Vec<u8>, [usize; 4]) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", drive_count);
    let mut create = pool.offline("create");
    create.args(LARGE_BLOCKS).args(["--width", "6"]).succeeds();
    pool.mount();
    let data = noise(1, 4 * MIB);
    fs::write(pool.path("file"), &data).unwrap();
    pool.unmount();
    let holders = [0, 1, 2, 3].map(|symbol| locate(&pool, &data, symbol * MIB).0);
    let (_, column, offset) = locate(&pool, &data, 2 * MIB + 3 * FRAME_BYTES);
    spoil_sector(&column, offset);
    (pool, data, holders)
}

fn readable_frames(pool: &mut Pool, data: &[u8]) -> BTreeSet<usize> {
    pool.mount_with(&["-o", "ro"]);
    let file = File::open(pool.path("file")).unwrap();
    // A failed read-ahead must not take its neighbours with it.
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let mut readable = BTreeSet::new();
    for (n, wanted) in data.chunks(FRAME_BYTES).enumerate() {
        let mut found = vec![0; FRAME_BYTES];
        let offset = (n * FRAME_BYTES) as u64;
        if file.read_exact_at(&mut found, offset).is_ok() {
            assert!(found == wanted, "frame {n} has wrong bytes");
            readable.insert(n);
        }
    }
    drop(file);
    pool.unmount();
    readable
}

fn keeps_every_readable_frame(drive_count: usize, repair: impl FnOnce(&mut Pool, &[usize])) {
    let (mut pool, data, holders) = one_block_with_a_rotten_sector(drive_count);
    pool.destroy(&holders[..2]);
    let before = readable_frames(&mut pool, &data);
    assert!((24..32).contains(&before.len()), "{before:?}");
    repair(&mut pool, &holders[..2]);
    pool.repair_command(&[]).run().exits(4).says("\"file\"");
    let after = readable_frames(&mut pool, &data);
    let lost = &before - &after;
    assert!(lost.is_empty(), "the repair lost frames {lost:?}");
}

#[test]
fn rebuild_of_a_block_beyond_repair_keeps_every_frame_that_could_be_read() {
    keeps_every_readable_frame(6, |pool, dead| {
        pool.repair_command(dead).run().exits(4);
    });
}

#[test]
fn mounted_rebuild_of_a_block_beyond_repair_keeps_every_frame_that_could_be_read() {
    keeps_every_readable_frame(6, |pool, dead| {
        pool.mount();
        pool.repair_command(dead).run().exits(4);
        pool.unmount();
    });
}

#[test]
fn spread_of_a_block_beyond_repair_keeps_every_frame_that_could_be_read() {
    keeps_every_readable_frame(8, |pool, _| {
        pool.offline("repair").arg("--spread").run().fails();
    });
}

/// One drive is dead and one sector rotten, so the drive that `repair` isn't told of is needed.
fn spares_a_drive_that_was_left_off(repair: impl FnOnce(&mut Pool)) {
    let (mut pool, data, holders) = one_block_with_a_rotten_sector(8);
    let (sound, dead) = (holders[0].min(holders[1]), holders[0].max(holders[1]));
    pool.destroy(&[dead]);
    pool.drives.remove(dead);
    let left_off = pool.drives.remove(sound);
    repair(&mut pool);

    pool.drives.push(left_off);
    assert_eq!(readable_frames(&mut pool, &data).len(), 32);
    let status = pool.status();
    let state = &pool.drive_in(&status, pool.drives.len() - 1)["state"];
    assert_eq!(state, "ok", "{status:#}");
}

fn repair_onto_a_new_path(pool: &mut Pool) -> Outcome {
    let new = pool.scratch.path("new");
    let outcome = pool.either_way("repair").arg("--onto").arg(&new).run();
    pool.drives.push(new);
    outcome
}

#[test]
fn onto_replaces_the_dead_drive_and_not_one_that_was_left_off() {
    spares_a_drive_that_was_left_off(|pool| drop(repair_onto_a_new_path(pool).exits(4)));
}

#[test]
fn mounted_onto_replaces_the_dead_drive_and_not_one_that_was_left_off() {
    spares_a_drive_that_was_left_off(|pool| {
        pool.mount();
        repair_onto_a_new_path(pool).exits(4);
        pool.unmount();
    });
}

#[test]
fn spread_drops_the_dead_drive_and_not_one_that_was_left_off() {
    spares_a_drive_that_was_left_off(|pool| {
        pool.offline("repair").arg("--spread").run().fails();
    });
}

fn warns_of_the_sound_drive(mounted: bool, repair: impl FnOnce(&mut Pool) -> Outcome) {
    let (mut pool, tree) = Pool::filled(&["--capacity", "64M"]);
    let left_off = pool.drives.remove(1);
    if mounted {
        pool.mount();
    }
    let outcome = repair(&mut pool).exits(0);
    let warns = |line: &str| line.contains("warning") && line.contains(left_off.to_str().unwrap());
    assert!(outcome.stderr.lines().any(warns), "no warning: {outcome}");
    if mounted {
        pool.unmount();
    }
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn onto_warns_when_the_only_drive_to_replace_is_sound() {
    warns_of_the_sound_drive(false, repair_onto_a_new_path);
}

#[test]
fn mounted_onto_warns_when_the_only_drive_to_replace_is_sound() {
    warns_of_the_sound_drive(true, repair_onto_a_new_path);
}

#[test]
fn spread_warns_when_the_only_drive_to_drop_is_sound() {
    warns_of_the_sound_drive(false, |pool| pool.offline("repair").arg("--spread").run());
}

fn rebuilds_beside_a_read_only_drive(drive_count: usize, dead: &[usize]) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", drive_count);
    pool.offline("create").succeeds();
    pool.mount();
    let tree = pool.add_noise("file", 2, 2);
    pool.unmount();
    pool.destroy(dead);
    let stuck = format!("pool/d{drive_count}");
    let freeze = format!("mount --bind -o ro {stuck} {stuck}");
    pool.scratch.shell(&freeze).succeeds();

    let outcome = pool.repair_command(dead).run();
    assert!(matches!(outcome.code, Some(0 | 4)), "{outcome}");
    assert!(number(&outcome.json(), "rebuilt_bytes") > 0, "{outcome}");
    pool.scratch.shell(&format!("umount {stuck}")).succeeds();
    // Only the replacements can make up for these two.
    pool.assert_survives_losing(&[drive_count - 2, drive_count - 1], &tree);
    pool.repair(&[]);
}

#[test]
fn one_dead_drive_of_four_is_rebuilt_though_another_is_read_only() {
    rebuilds_beside_a_read_only_drive(4, &[0]);
}

#[test]
fn two_dead_drives_of_six_are_rebuilt_though_another_is_read_only() {
    rebuilds_beside_a_read_only_drive(6, &[0, 1]);
}

/// Three drives on ext4, each with one page that gives EIO until all of it is written.
/// Their images lie on btrfs, which treats a page that fails its checksum in that way.
fn with_unreadable_pages(choose_page: impl Fn(usize, &Path) -> Vec<u8>) -> (Pool, Tree) {
    let scratch = Scratch::new();
    let platters = Disk::new(&scratch, "platters", Format::Btrfs, 200);
    let mut pool = Pool::plan(&scratch, "pool", 6);
    let disks = [0, 1, 2].map(|drive| {
        let name = format!("disk{drive}");
        let image = platters.root().join(&name);
        pool.drives[drive] = scratch.path(&name).join("drive");
        Disk::with_image(image, scratch.dir(&name), Format::Ext4, 64)
    });
    let mut create = pool.offline("create");
    create.args(["--capacity", "48M"]).succeeds();
    pool.mount();
    for n in 0..3 {
        // Each makes a block whose symbols end in the middle of a page.
        fs::write(pool.path(n.to_string()), noise(n, 110_000)).unwrap();
        pool.sync();
    }
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();

    let pages = [0, 1, 2].map(|drive| choose_page(drive, &pool.drives[drive]));
    disks.iter().for_each(Disk::unmount);
    eventually("the images are let go", || {
        scratch.shell("umount platters").run().code == Some(0)
    });
    for page in &pages {
        for offset in offsets_of(page, platters.image()) {
            spoil_sector(platters.image(), offset);
        }
    }
    platters.mount();
    disks.iter().for_each(Disk::mount);
    assert_eq!(drives_with_unreadable_files(&pool), 3);
    (pool, tree)
}

fn drives_with_unreadable_files(pool: &Pool) -> usize {
    let unreadable = |drive: &&PathBuf| {
        let files = drive_files(drive, "");
        files.iter().any(|file| fs::read(file).is_err())
    };
    pool.drives.iter().filter(unreadable).count()
}

/// The last page of another block on each drive.
fn end_of_a_block(block: usize, drive: &Path) -> Vec<u8> {
    let columns = drive_files(drive, "column").into_iter();
    let bytes: Vec<u8> = columns.flat_map(|file| fs::read(file).unwrap()).collect();
    let is_padded = |page: &&[u8]| page.ends_with(&[0; 64]) && !page.starts_with(&[0; 64]);
    let mut ends = bytes.chunks(PAGE_BYTES).filter(is_padded);
    ends.nth(block).unwrap().to_vec()
}

fn assert_pages_are_cured(mut pool: Pool, tree: &Tree) {
    pool.fsck(0);
    assert_eq!(drives_with_unreadable_files(&pool), 0);
    pool.assert_survives_losing(&[3, 4], tree);
}

#[test]
fn scrub_cures_unreadable_sectors_and_fails_no_drive() {
    let (mut pool, tree) = with_unreadable_pages(end_of_a_block);
    pool.mount();
    pool.online("scrub").succeeds();
    assert_eq!(pool.status()["health"], "healthy");
    pool.unmount();
    assert_pages_are_cured(pool, &tree);
}

#[test]
fn repair_cures_unreadable_sectors_in_labels() {
    let (pool, tree) = with_unreadable_pages(|n, drive| {
        // The two labels are alike, so the one that is to fail gets bytes of its own.
        let (label, mut page) = (drive.join("label-0"), noise(100 + n as u64, PAGE_BYTES));
        let file = File::options().write(true).open(label).unwrap();
        let len_bytes = PAGE_BYTES.min(file.metadata().unwrap().len() as usize);
        file.write_all_at(&page[..len_bytes], 0).unwrap();
        page[len_bytes..].fill(0);
        page
    });
    pool.repair(&[]);
    assert_pages_are_cured(pool, &tree);
}
