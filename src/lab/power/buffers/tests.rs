//! Figure 1 of the paper: 3 caches, disk groups of 2, 6 data drives, 3 replicas.

use super::*;
use crate::layout::buffers::CachePlacement;

fn geometry(placement: CachePlacement) -> Geometry {
    Geometry {
        placement,
        caches: 3,
        data_drives: 6,
        replicas: 3,
        region_bytes: 20,
    }
}

/// One item for each drive, which fills every region exactly.
fn example(placement: CachePlacement) -> Buffers<usize> {
    let geometry = geometry(placement);
    let mut buffers = Buffers::new(geometry).unwrap();
    for drive in 0..6 {
        buffers.push(drive, Pending::chained(&geometry, drive, 10));
    }
    assert_eq!(buffers.to_wake(), None);
    buffers
}

/// For each cache, the primaries in its regions 0, 1 and 2.
fn picture(buffers: &Buffers<usize>) -> [String; 3] {
    let contents = |region| {
        let held = buffers.regions[&region].iter();
        let primaries: String = held
            .map(|(primary, share)| primary.to_string().repeat(share.ids.len()))
            .collect();
        assert_eq!(buffers.used_bytes(region), 10 * primaries.len() as u64);
        primaries
    };
    [0, 1, 2].map(|cache| {
        let regions = [0, 1, 2].map(|replica| contents(Region { cache, replica }));
        regions.join("|")
    })
}

fn overflow_with_drive_0(buffers: &mut Buffers<usize>) {
    buffers.push(6, Pending::chained(buffers.geometry(), 0, 10));
    let woken = buffers.to_wake().unwrap();
    assert_eq!(woken, BTreeSet::from([0, 1, 2]));
    let ready: Vec<_> = buffers.ready(|drive| woken.contains(&drive)).collect();
    ready.into_iter().for_each(|done| buffers.written(done));
    assert_eq!(buffers.to_wake(), None);
}

#[test]
fn dga_overflow_leaves_three_regions_full() {
    let mut buffers = example(CachePlacement::Dga);
    assert_eq!(picture(&buffers), ["01|45|23", "23|01|45", "45|23|01"]);
    overflow_with_drive_0(&mut buffers);
    assert_eq!(picture(&buffers), ["|4|23", "3||", "45|23|1"]);
}

#[test]
fn cs_overflow_halves_every_region() {
    let mut buffers = example(CachePlacement::Cs);
    assert_eq!(picture(&buffers), ["03|25|14", "14|03|25", "25|14|03"]);
    overflow_with_drive_0(&mut buffers);
    assert_eq!(picture(&buffers), ["3|2|1", "4|3|2", "5|4|3"]);
}

#[test]
fn striped_block_leaves_only_when_its_whole_group_is_awake() {
    let geometry = geometry(CachePlacement::Cs);
    let mut buffers = Buffers::new(geometry).unwrap();
    buffers.push(7, Pending::striped(&geometry, 4, 21, &[4, 5, 0, 2]));
    assert_eq!(buffers.geometry().caches_for(4), [1, 2, 0]);
    assert_eq!(buffers.to_wake(), Some(BTreeSet::from([0, 2, 4, 5])));
    assert_eq!(buffers.ready(|drive| drive != 2).count(), 0);
    assert_eq!(buffers.ready(|drive| drive != 3).count(), 3);
    assert!(buffers.contains(7), "until it is reported written");
    buffers.remove(7);
    assert!(buffers.items.is_empty() && buffers.waiting.is_empty());
    assert_eq!(buffers.to_wake(), None);
}

#[test]
fn rewritten_item_is_counted_once() {
    let mut buffers = example(CachePlacement::Cs);
    let before = picture(&buffers);
    buffers.push(3, Pending::chained(buffers.geometry(), 3, 10));
    assert_eq!(picture(&buffers), before);
}

#[test]
fn replicas_never_share_a_cache() {
    let mut geometry = geometry(CachePlacement::Dga);
    geometry.caches = 2;
    assert!(Buffers::<usize>::new(geometry).is_none());
}
