//! What reports say of a pool's state, and the command that they end with.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::home::*;

#[test]
fn status_gives_no_compressed_size_while_no_block_is_stored() {
    let report = Home::with_pool().run(&format!("status {DRIVES}"), 0);
    assert!(report.contains("0 B in 0 files\n"), "{report}");
}

#[test]
fn the_advised_command_repairs_drives_with_awkward_names() {
    let home = Home::new();
    let names = [
        "a b",
        "it's",
        "$(x)*",
        "new\nline",
        "back\\slash",
        "\x1b[2J",
    ];
    exits(home.mendfs("create --capacity 16M").args(names), 0);
    for (verb, lost) in [("status", [1, 3]), ("fsck", [0, 4])] {
        for index in lost {
            fs::remove_dir_all(home.path(names[index])).unwrap();
        }
        let report = exits(home.mendfs(verb).args(names), 4).stdout;
        let report = String::from_utf8(report).unwrap();
        assert!(report.contains("degraded") && !report.contains('\x1b'));
        follow_advice(&home, &report);
        exits(home.mendfs("fsck").args(names), 0);
        assert!(lost.iter().all(|i| home.path(names[*i]).is_dir()));
    }
}

#[test]
fn a_drive_that_was_left_out_is_asked_for_and_not_replaced() {
    let report = Home::with_pool().run("status d1 d2 d3 d4 d5", 4);
    let advice = report.lines().last().unwrap();
    assert!(advice.starts_with("  mendfs repair d1 d2 d3 d4 d5 /"));
    assert!(advice.ends_with("/d6") && !advice.contains("--onto"));
}

#[test]
fn spreading_says_when_it_narrows_the_pool() {
    let home = Home::new();
    home.run(&format!("create --capacity 16M --width 5 {DRIVES}"), 0);
    let spread_without = |lost| {
        fs::remove_dir_all(home.path(lost)).unwrap();
        home.run(&format!("repair {DRIVES} --spread"), 0)
    };
    let report = spread_without("d6");
    assert!(!report.contains("narrowed"), "{report}");
    let report = spread_without("d5");
    assert!(report.contains("narrowed to 4"), "{report}");
    assert_eq!(home.json("status d1 d2 d3 d4", 0)["width"], 4);
}

#[test]
fn three_lost_drives_are_damage_and_lead_to_rescue() {
    let home = Home::with_pool();
    let status = home.json(&format!("status {DRIVES}"), 0);
    let mut drives = status["drives"].as_array().unwrap().clone();
    drives.sort_by_key(|drive| drive["holds_metadata"] == true);
    for drive in &drives[..3] {
        fs::remove_dir_all(drive["path"].as_str().unwrap()).unwrap();
    }
    let report = home.run(&format!("status {DRIVES}"), 4);
    assert!(report.contains("mendfs mount -o rescue d1"), "{report}");
}

#[track_caller]
fn follow_advice(home: &Home, report: &str) {
    let advice = report.lines().last().unwrap();
    let script = format!("mendfs() {{ \"$0\" \"$@\"; }}; {advice}");
    exits(home.program("bash").args(["-c", &script, MENDFS]), 0);
}

#[test]
fn advice_names_drives_that_are_not_utf8_exactly() {
    let home = Home::new();
    let names = [&b"d\xfe"[..], b"d\xff", br"d\xff", b"d4", b"d5"].map(OsStr::from_bytes);
    exits(home.mendfs("create --capacity 16M").args(names), 0);
    let report = text(exits(home.mendfs("status").args(&names[1..]), 4));
    assert!(
        report.ends_with("/d\\xfe'\n") && !report.contains("--onto"),
        "{report}"
    );
    follow_advice(&home, &report);

    fs::remove_dir_all(home.path("").join(names[1])).unwrap();
    follow_advice(&home, &text(exits(home.mendfs("fsck").args(names), 4)));
    exits(home.mendfs("fsck").args(names), 0);
}

const WITH_CACHES: &str = "d1 d2 d3 d4 d5 d6 c1 c2";

/// A pool with two cache drives. The data drive that has the metadata is spared.
fn pool_without(data_drives: usize, cache_drives: usize) -> Home {
    let home = Home::new();
    home.run(
        &format!("create --capacity 16M {DRIVES} --cache c1 --cache c2"),
        0,
    );
    let status = home.json(&format!("status {WITH_CACHES}"), 0);
    let drives = || status["drives"].as_array().unwrap().iter();
    let data = drives().filter(|drive| drive["role"] == "data" && drive["holds_metadata"] == false);
    let caches = drives().filter(|drive| drive["role"] == "cache");
    for drive in data.take(data_drives).chain(caches.take(cache_drives)) {
        fs::remove_dir_all(drive["path"].as_str().unwrap()).unwrap();
    }
    home
}

#[test]
fn cache_drives_count_among_three_losses() {
    for (data_drives, cache_drives) in [(2, 1), (1, 2)] {
        let home = pool_without(data_drives, cache_drives);
        home.run(&format!("repair {WITH_CACHES} --onto new"), 8);
        for (verb, outlook) in [
            ("status", "damaged. Too few drives are left"),
            ("fsck", "newer ones may be lost"),
        ] {
            let report = home.run(&format!("{verb} {WITH_CACHES}"), 4);
            let rescue = format!("  mendfs mount -o rescue {WITH_CACHES} MOUNTPOINT\n");
            assert!(
                report.contains(outlook) && report.ends_with(&rescue),
                "{report}"
            );
        }
    }
}

#[test]
fn cache_drives_count_among_two_losses_and_are_replaced() {
    for (data_drives, cache_drives) in [(1, 1), (0, 2)] {
        let home = pool_without(data_drives, cache_drives);
        let report = home.run(&format!("status {WITH_CACHES}"), 4);
        assert!(
            report.contains("degraded. Losing one more drive"),
            "{report}"
        );
        follow_advice(&home, &report);
        home.run(&format!("fsck {WITH_CACHES}"), 0);
    }
}

#[test]
fn protecting_is_advised_only_where_it_is_accepted() {
    for (lost, is_possible) in [(1, true), (2, false)] {
        let home = Home::new();
        home.run("create --capacity 16M d1 d2 d3 d4 --cache c", 0);
        (1..=lost).for_each(|id| fs::remove_dir_all(home.path(&format!("d{id}"))).unwrap());
        let report = home.run("status d1 d2 d3 d4 c", 4);
        assert_eq!(report.contains("--protect"), is_possible, "{report}");
        home.run(
            "repair d1 d2 d3 d4 c --protect",
            if is_possible { 4 } else { 8 },
        );
    }
}
