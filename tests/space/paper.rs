//! Pair matching on a real pool.

use std::collections::BTreeSet;

use mendfs::coding::Mode;
use mendfs::ids::{GroupId, Ino};
use mendfs::layout::policy::Policy;
use mendfs::meta::{Block, GroupKind, Limit};

use crate::rig::{KIB, Rig, noise};

fn block_at(rig: &Rig, ino: Ino, offset: u64) -> Block {
    let found = rig.pool().view(|state| {
        let extent = state
            .db()
            .extents(ino, offset..offset + 1, Limit::ONE)?
            .remove(0);
        state.db().named_block(extent.block())
    });
    found.unwrap()
}

/// Writes a block with so many quarters of noise, and lets it settle.
fn write(rig: &mut Rig, ino: Ino, address: u64, quarters: usize) -> Block {
    let block_bytes = rig.status().block_bytes;
    let mut data = noise(address, block_bytes as usize * quarters / 4);
    data.resize(block_bytes as usize, 0);
    rig.fs.write(ino, address * block_bytes, &data).unwrap();
    rig.fs.fsync().unwrap();
    rig.pass(std::time::Duration::ZERO);
    block_at(rig, ino, address * block_bytes)
}

#[test]
fn set_fills_by_l_then_m_then_step_six() {
    let mut rig = Rig::new(Policy::Paper, 128);
    let (ino, block_bytes) = (rig.create("file").unwrap(), 128 * KIB as u64);
    assert_eq!(rig.status().block_bytes, block_bytes);
    let mut set_of = |address: u64| {
        let block = write(&mut rig, ino, address, 1);
        assert_eq!(block.mode, Mode::L);
        let number = rig
            .pool()
            .view(|state| state.groups().row(block.group).map(|it| it.number));
        rig.fs.truncate(ino, 0).unwrap();
        rig.fs.fsync().unwrap();
        number.unwrap()
    };
    let first = set_of(0);
    let sets = (1..200).find(|address| set_of(*address) == first).unwrap();

    // Noise leaves no room for a second block beside it, even one in Mode-H.
    let modes = |rig: &Rig, count: u64| -> Vec<Mode> {
        (0..count)
            .map(|n| block_at(rig, ino, n * sets * block_bytes).mode)
            .collect()
    };
    for n in 0..16 {
        write(&mut rig, ino, n * sets, 4);
    }
    assert_eq!(modes(&rig, 16), [Mode::M; 16]);
    for n in 16..32 {
        assert_eq!(write(&mut rig, ino, n * sets, 4).mode, Mode::H);
        let shrunk = modes(&rig, 16)
            .into_iter()
            .filter(|mode| *mode == Mode::H)
            .count();
        assert_eq!(shrunk as u64, n - 15, "step 6 re-encodes one neighbour");
    }
    let group = |n: u64| block_at(&rig, ino, n * sets * block_bytes).group;
    let groups: BTreeSet<GroupId> = (0..32).map(group).collect();
    let id = group(0);
    assert_eq!(groups, [id].into());
    let set = rig
        .pool()
        .view(|state| state.groups().row(id).cloned())
        .unwrap();
    assert_eq!(
        (set.kind, set.usage.used_bytes),
        (GroupKind::Set, set.column_bytes)
    );

    rig.reopen_without(0..2);
    for address in (0..32).map(|n| n * sets) {
        let found = rig
            .fs
            .read(ino, address * block_bytes, block_bytes as usize)
            .unwrap();
        assert!(found == noise(address, block_bytes as usize));
    }
}
