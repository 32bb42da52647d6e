//! `snapshot` on a pool that isn't mounted.

use serde_json::json;

use crate::home::*;
use crate::scripts::assert_fields;

#[test]
fn snapshots_are_taken_listed_compared_and_deleted_unmounted() {
    let home = Home::with_pool();
    let first = home.json(&format!("snapshot create {DRIVES} monday"), 0);
    assert_fields(&first, "name created scheduled held_bytes held_for");
    let [second, third] = [(); 2].map(|()| home.json(&format!("snapshot create {DRIVES}"), 0));
    assert!(second["name"].as_str().unwrap().starts_with("@GMT-"));
    let list = || home.json(&format!("snapshot list {DRIVES}"), 0);
    assert_fields(&list(), "snapshots snapshot_bytes");
    assert_eq!(list()["snapshots"], json!([first, second, third]));
    let diff = home.json(
        &format!(
            "snapshot diff {DRIVES} monday {}",
            third["name"].as_str().unwrap()
        ),
        0,
    );
    assert_eq!(diff, json!({"changes": []}));
    home.run(&format!("snapshot delete {DRIVES} monday"), 0);
    assert_eq!(list()["snapshots"], json!([second, third]));
}

#[test]
fn a_bad_name_is_refused_and_nothing_changes() {
    let home = Home::with_pool();
    let longest = "n".repeat(255);
    home.run(&format!("snapshot create {DRIVES} {longest}"), 0);
    for (verb, name, cause) in [
        ("create", &*longest, "already a snapshot"),
        ("create", &format!("{longest}n"), "at most 255 bytes"),
        ("create", "a/b", "can't have a slash"),
        ("create", "/a", "can't have a slash"),
        ("create", "..", "can't be . or .."),
        ("delete", "none", "no snapshot 'none'"),
    ] {
        home.refuses(&format!("snapshot {verb} {DRIVES} {name}"), 8, cause);
    }
    home.refuses("snapshot delete d1", 16, "then the snapshots");
}

#[test]
fn a_lost_last_drive_is_not_taken_for_a_name() {
    let home = Home::with_pool();
    std::fs::remove_dir_all(home.path("d6")).unwrap();
    home.run(&format!("snapshot create {DRIVES} one"), 0);
    let deleted = home.json(&format!("snapshot delete {DRIVES} one"), 0);
    assert_eq!(deleted["names"], json!(["one"]));
    for drives in ["./d1 ./d2 ./d3 ./d4 ./d5 ./d6", DRIVES] {
        let taken = home.json(&format!("snapshot create {drives}"), 0);
        assert!(taken["name"].as_str().unwrap().starts_with("@GMT-"));
        std::fs::create_dir_all(home.path("d6")).unwrap();
    }
}

#[test]
fn several_snapshots_are_deleted_all_or_none() {
    let home = Home::with_pool();
    for name in ["a", "b", "c"] {
        home.run(&format!("snapshot create {DRIVES} {name}"), 0);
    }
    home.refuses(
        &format!("snapshot delete {DRIVES} a none"),
        8,
        "no snapshot 'none'",
    );
    let trial = home.json(&format!("snapshot delete {DRIVES} c a --dry-run"), 0);
    assert_eq!(
        trial,
        json!({"names": ["a", "c"], "freed_bytes": 0, "dry_run": true})
    );
    assert_eq!(home.json(&format!("status {DRIVES}"), 0)["snapshots"], 3);
    home.run(&format!("snapshot delete {DRIVES} a c a"), 0);
    let last = home.json(&format!("snapshot delete {DRIVES} b"), 0);
    assert_fields(
        &last,
        "names freed_bytes dry_run name created scheduled held_bytes held_for",
    );
    let usage = home.json(&format!("snapshot usage {DRIVES}"), 0);
    assert_eq!(usage, json!({"paths": [], "snapshot_bytes": 0}));
}
