//! `set` and `upgrade` on a pool that isn't mounted.

use serde_json::json;

use crate::home::Home;

const DRIVES: &str = "d1 d2 d3 d4 d5 d6";

#[test]
fn settings_are_shown_changed_and_kept() {
    let home = Home::new();
    home.run(
        &format!("create --capacity 64M --compression zstd:7 {DRIVES}"),
        0,
    );
    let shown = home.run(&format!("set {DRIVES}"), 0);
    assert_eq!(
        shown,
        "redundancy=2\npolicy=adaptive\ncompression=zstd:7\nsnapshots=off\n"
    );
    let changed = home.json(
        &format!("set {DRIVES} policy=H compression=off snapshots=Daily:30,hourly:24"),
        0,
    );
    assert_eq!(
        changed,
        json!({"name": null, "redundancy": 2, "policy": "h", "compression": "off", "snapshots": "hourly:24,daily:30"})
    );
    let status = home.json(&format!("status {DRIVES}"), 0);
    assert_eq!([&status["policy"], &status["compression"]], ["h", "off"]);
    let upgrade = home.json(&format!("upgrade {DRIVES}"), 0);
    assert_eq!(upgrade, json!({"format": 2, "upgraded": false}));
}

#[test]
fn a_bad_setting_is_named_and_nothing_changes() {
    let home = Home::new();
    home.run(&format!("create --capacity 64M {DRIVES}"), 0);
    for (pair, cause) in [
        ("compression=gzip", "\"gzip\" is not a compression"),
        ("compression=zstd:23", "from 1 to 22"),
        ("compression=", "is not a compression"),
        ("compression zstd", "compression=VALUE"),
        ("snapshots=often:3", "is not a period"),
        ("name=a/b", "can't be a pool's name"),
        ("name=", "start with a letter"),
        ("width=5", "\"width\" is not a setting"),
        ("redundancy=4", "0, 1, 2 or 3"),
        ("policy=m", "given twice"),
    ] {
        home.refuses(&format!("set {DRIVES} policy=h {pair}"), 16, cause);
    }
    home.refuses("set policy=h", 16, "name the pool");
    let settings = home.json(&format!("set {DRIVES}"), 0);
    assert_eq!(
        settings,
        json!({"name": null, "redundancy": 2, "policy": "adaptive", "compression": "lz4", "snapshots": "off"})
    );
}
