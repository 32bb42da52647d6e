//! Room that is promised, to `fallocate` or to a dataset's policy, is kept from all that could take it.

use mendfs::coding::{Mode, Redundancy};
use mendfs::error::Result;
use mendfs::fs::{Allocate, NewInode, RenameMode};
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::pool::{DatasetChange, DatasetCommand, SettingsChange};
use mendfs::upkeep;

use crate::rig::*;

const PIECE: u64 = 1 << 17;

fn policy(policy: Policy) -> DatasetChange {
    DatasetChange {
        policy: Some([Some(policy)]),
        ..DatasetChange::default()
    }
}

fn directory(rig: &Rig, name: &str, wanted: Option<Policy>) -> Ino {
    let top = rig
        .fs
        .create(Ino::ROOT, name.as_bytes(), &NewInode::directory(0o755))
        .unwrap()
        .ino;
    if let Some(wanted) = wanted {
        rig.fs
            .change_dataset(top, DatasetCommand::Create(policy(wanted)), &())
            .unwrap();
    }
    top
}

fn file(rig: &Rig, parent: Ino, name: &str) -> Ino {
    rig.fs
        .create(parent, name.as_bytes(), &NewInode::file(0o644))
        .unwrap()
        .ino
}

fn write(rig: &Rig, ino: Ino, len_bytes: u64) -> Result<()> {
    for index in 0..len_bytes / PIECE {
        rig.fs
            .write(ino, index * PIECE, &noise(index, PIECE as usize))?;
    }
    rig.fs.fsync()
}

fn reserved(rig: &Rig, parent: Ino, len_bytes: u64) -> Ino {
    let ino = file(rig, parent, "reserved");
    rig.fs
        .fallocate(ino, 0, len_bytes, Allocate::Room { keep_size: false })
        .unwrap();
    ino
}

fn remove_last(rig: &Rig) -> Result<()> {
    upkeep::remove_drive(rig.pool(), &(rig.drives[5].clone() as _), &()).map(drop)
}

#[track_caller]
fn assert_keeps_its_drives_and_redundancy(rig: &Rig) {
    let raise = SettingsChange {
        redundancy: Some(Redundancy::ALL[3]),
        ..SettingsChange::default()
    };
    assert!(upkeep::set(rig.pool(), raise, &()).is_err());
    assert!(remove_last(rig).is_err());
}

#[test]
fn a_pool_with_no_data_keeps_its_reserved_room_too() {
    let rig = Rig::new(Policy::Adaptive, 24);
    reserved(&rig, Ino::ROOT, rig.available_bytes() - (5 << 20));
    assert_keeps_its_drives_and_redundancy(&rig);
}

#[test]
fn a_reservation_in_mode_l_keeps_the_room_of_its_copies() {
    let mut rig = Rig::new(Policy::Adaptive, 24);
    let len_bytes = rig.available_bytes() * 2 / 5;
    let ino = reserved(&rig, directory(&rig, "l", Some(Policy::L)), len_bytes);
    assert!(rig.fill() < len_bytes / 2);
    write(&rig, ino, len_bytes).unwrap();
}

#[test]
fn neither_a_change_of_the_drives_nor_a_move_into_mode_l_takes_reserved_room() {
    let mut rig = Rig::new(Policy::Adaptive, 24);
    let top = directory(&rig, "l", Some(Policy::L));
    write(&rig, file(&rig, Ino::ROOT, "moved"), 20 << 20).unwrap();
    let len_bytes = rig.available_bytes() - (3 << 20);
    let ino = reserved(&rig, Ino::ROOT, len_bytes);
    assert_keeps_its_drives_and_redundancy(&rig);
    let move_in = |name: &[u8]| {
        rig.fs
            .rename((Ino::ROOT, name), (top, name), RenameMode::Replace)
    };
    assert!(move_in(b"reserved").is_err() && move_in(b"moved").is_ok());
    rig.rest();
    write(&rig, ino, len_bytes).unwrap();
}

#[test]
fn data_in_mode_l_must_fit_before_a_dataset_is_made_or_a_drive_leaves() {
    let rig = Rig::new(Policy::Adaptive, 24);
    let (top, all_bytes) = (directory(&rig, "top", None), rig.available_bytes());
    let ino = file(&rig, top, "file");
    write(&rig, ino, all_bytes * 2 / 3).unwrap();
    let create = || {
        rig.fs
            .change_dataset(top, DatasetCommand::Create(policy(Policy::L)), &())
    };
    assert!(create().unwrap_err().to_string().contains("more in Mode-L"));
    rig.fs.truncate(ino, 0).and_then(|_| create()).unwrap();
    write(&rig, ino, all_bytes * 9 / 20).unwrap();
    assert!(
        remove_last(&rig)
            .unwrap_err()
            .to_string()
            .contains("won't fit")
    );
}

#[test]
fn a_file_that_waits_for_room_lets_those_pass_that_would_give_it() {
    let mut rig = Rig::new(Policy::Adaptive, 24);
    let waiting = file(&rig, Ino::ROOT, "waiting");
    let [l, h] = ["l", "h"].map(|name| directory(&rig, name, Some(Policy::L)));
    write(&rig, waiting, 25 << 20).unwrap();
    write(&rig, file(&rig, h, "file"), 25 << 20).unwrap();
    rig.fs
        .rename(
            (Ino::ROOT, b"waiting"),
            (l, b"waiting"),
            RenameMode::Replace,
        )
        .unwrap();
    rig.rest();
    rig.fs
        .change_dataset(h, DatasetCommand::Set(policy(Policy::H)), &())
        .unwrap();
    rig.rest();
    let in_mode = |mode: Mode| {
        rig.pool()
            .view(|state| state.groups().sums().usage.payload_bytes[mode.index()])
    };
    assert!(
        in_mode(Mode::L) >= 25 << 20 && in_mode(Mode::H) >= 25 << 20,
        "{:?}",
        Mode::ALL.map(in_mode)
    );
}
