//! JSON and metrics. Scripts rely on these names: add to a list, but never take from one.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use crate::home::*;

const DRIVE: &str = "id path role state used_bytes capacity_bytes holds_metadata read_errors \
    write_errors checksum_errors asleep spin_ups seconds_asleep bytes_read bytes_written problem at_path \
    note protected unfilled_bytes device model serial smart temperature_celsius";

/// Requires exactly these fields, and that the manual has each.
#[track_caller]
pub fn assert_fields(object: &Value, fields: &str) {
    let found: BTreeSet<&str> = object
        .as_object()
        .unwrap()
        .keys()
        .map(|key| &**key)
        .collect();
    assert_eq!(found, fields.split(' ').collect());
    for field in found {
        let manual = include_str!("../../docs/json.md");
        assert!(
            manual.contains(&format!("`{field}`")),
            "docs/json.md lacks {field}"
        );
    }
}

#[test]
fn json_reports_have_the_promised_fields() {
    let home = Home::with_pool();
    for (verb, fields) in [
        ("status", "logical_bytes compressed_bytes raw_bytes modes"),
        ("fsck", "bytes_read damaged_symbols lost_files"),
        ("repair", "bytes_read bytes_written lost_files"),
    ] {
        let report = home.json(&format!("{verb} {DRIVES}"), 0);
        assert_eq!(report["health"], "healthy");
        for field in fields.split(' ') {
            assert!(!report[field].is_null(), "{verb} lacks {field}");
        }
        let drive = &report["drives"][5];
        assert_eq!(drive["id"], 6);
        assert_eq!(drive["state"], "ok");
        assert_eq!(drive["capacity_bytes"], 16 << 20);
    }
}

#[test]
fn create_and_status_have_exactly_their_fields() {
    let home = Home::new();
    let made = home.json(&format!("create --capacity 16M {DRIVES}"), 0);
    assert_fields(
        &made,
        "pool name paths redundancy width auto_width total_bytes unused_bytes",
    );
    let status = home.json(&format!("status {DRIVES}"), 0);
    assert_fields(
        &status,
        "pool health read_only mountpoint daemon_pid format policy compression code width auto_width widths redundancy redundancy_wanted \
         dedicated_parity block_bytes files logical_bytes compressed_bytes pending_bytes raw_bytes metadata_bytes \
         buffered_bytes read_cache_bytes total_bytes available_bytes modes repair_read_bytes \
         raid6_read_bytes damaged_blocks lost_blocks drives tolerates job waiting last_scrub patch_bytes \
         unfilled_bytes unraised_bytes snapshots snapshot_bytes name shared_disks datasets reserved_bytes encryption warnings spares \
         role peers",
    );
    assert_fields(&status["modes"], "l m h");
    assert_fields(&status["drives"][0], DRIVE);
    assert_eq!(status["pool"], made["pool"]);
    for field in ["read_only", "mountpoint", "daemon_pid"] {
        assert_eq!(status[field], Value::Null, "{field}");
    }
}

#[test]
fn checks_have_exactly_their_fields() {
    let home = Home::with_pool();
    let check = |words: &str| {
        let report = home.json(&format!("{words} {DRIVES}"), 0);
        assert_fields(
            &report,
            "health bytes_read bytes_written earlier_bytes damaged_symbols mended_symbols rebuilt_bytes \
             lost_files metadata_problems drives patch_bytes unfilled_bytes tolerates",
        );
        let drive = format!("{DRIVE} damaged_symbols damaged_metadata");
        assert_fields(&report["drives"][0], &drive);
    };
    check("fsck");
    check("repair");
    fs::remove_dir_all(home.path("d6")).unwrap();
    check("repair --spread");
}

#[test]
fn changes_of_drives_have_exactly_their_fields() {
    let home = Home::new();
    home.run(&format!("create --capacity 16M --width 4 {DRIVES}"), 0);
    let change = |words: &str| {
        let report = home.json(&format!("{words} {DRIVES}"), 0);
        assert_fields(
            &report,
            "bytes_read bytes_moved redundancy auto_width width total_bytes available_bytes wider plan drives",
        );
        assert_fields(&report["drives"][0], DRIVE);
        report
    };
    let plan = &change("rebalance --dry-run")["plan"];
    assert_fields(plan, "width groups_to_reencode bytes_to_move moves");
    let added = change("add-drive --capacity 16M --new d7");
    assert_fields(&added["wider"], "width gained_bytes");
    assert_eq!(change("remove-drive --old d7")["plan"], Value::Null);
}

#[test]
fn experiments_have_exactly_their_fields() {
    let home = Home::new();
    let report = home.json("simulate placement --drives 6 --width 4 --compare 1", 0);
    assert_fields(
        &report,
        "drives width slots seed alpha moved_drives relayout_drives searches",
    );
    assert_fields(
        &report["searches"][0],
        "trials alpha alpha_l alpha_m alpha_h moved_drives curve",
    );

    let report = home.json("simulate repair --sets 8", 0);
    assert_fields(
        &report,
        "drives used seed policies does_not_fit curves safety_curves",
    );
    let outcome = &report["policies"]["adaptive"];
    assert_fields(
        outcome,
        "single double single_of_used double_of_used single_traffic double_traffic modes safety \
         time_to_safety",
    );
    assert_fields(&outcome["safety"], "seconds traffic later_traffic");
    assert_fields(&outcome["single_traffic"], "bytes_read bytes_written");

    let report = home.json("simulate arrays --drive-size 1MB --accesses 1", 0);
    assert_fields(
        &report,
        "drives drive_bytes block_bytes chunk_bytes accesses latency_seconds seed rows",
    );
    assert_fields(
        &report["rows"][0],
        "array write_xor access failed reads_per_access writes_per_access \
         read_bytes_per_access written_bytes_per_access seconds",
    );

    let report = home.json("simulate power --days 1 --workload poisson", 0);
    assert_fields(
        &report,
        "workload layout days drives replicas seed requests model schemes by_replicas",
    );
    assert_fields(
        &report["model"],
        "active_watts idle_watts standby_watts spin_up_watts spin_up_seconds seek_ms \
         mb_per_second cache_active_watts cache_idle_watts cache_mb_per_second",
    );
    assert_fields(&report["schemes"], "always_on timeout dga cs");
    assert_fields(&report["schemes"]["cs"], "spin_ups joules mean_response_ms");
}

#[test]
fn an_empty_pool_has_no_files() {
    let home = Home::with_pool();
    assert_eq!(home.json(&format!("status {DRIVES}"), 0)["files"], 0);
    let page = home.run(&format!("status {DRIVES} --prometheus"), 0);
    let files = page.lines().find(|line| line.starts_with("mendfs_files{"));
    assert!(files.unwrap().ends_with("} 0"), "{page}");
}

#[test]
fn paths_in_json_tell_every_name_apart() {
    let home = Home::new();
    let names = [
        &b"\xffa\xc3"[..],
        br"\xffa\xc3",
        "é \"日\"".as_bytes(),
        b"a\nb",
    ];
    let written = [r"\xffa\xc3", r"\\xffa\\xc3", "é \"日\"", "a\nb"];
    let run = |words| {
        text(exits(
            home.mendfs(words).args(names.map(OsStr::from_bytes)),
            0,
        ))
    };
    let report = |words| serde_json::from_str::<Value>(&run(words)).unwrap();
    assert_eq!(
        report("create --capacity 16M --json")["paths"],
        json!(written)
    );
    for words in ["status --json", "fsck --json", "rebalance --json"] {
        let drives = &report(words)["drives"];
        for (index, name) in written.iter().enumerate() {
            let path = drives[index]["path"].as_str().unwrap();
            assert_eq!(path.rsplit_once('/').unwrap().1, *name, "{words}");
        }
    }
    for (name, written) in names.iter().zip(written) {
        let mut printf = home.program("bash");
        printf.args(["-c", "printf %b \"$0\"", written]);
        assert_eq!(exits(&mut printf, 0).stdout, *name);
    }
    let page = run("status --prometheus");
    assert!(!page.contains(char::REPLACEMENT_CHARACTER), "{page}");
}

#[test]
fn metrics_have_exactly_their_names() {
    let page = Home::with_pool().run(&format!("status {DRIVES} --prometheus"), 0);
    let types = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE mendfs_"));
    let found: BTreeSet<&str> = types.map(|line| line.split_once(' ').unwrap().0).collect();
    let names = "healthy health files logical_bytes compressed_bytes raw_bytes metadata_bytes patch_bytes unfilled_bytes unraised_bytes \
        size_bytes available_bytes repair_read_bytes damaged_blocks lost_blocks mode_bytes \
        drive_up drive_state drive_used_bytes drive_capacity_bytes drive_read_errors_total \
        drive_write_errors_total drive_checksum_errors_total drive_asleep drive_spin_ups_total \
        drive_asleep_seconds_total tolerates last_scrub_timestamp_seconds job_running \
        job_done_bytes job_total_bytes job_seconds_left snapshots snapshot_bytes warnings warning \
        reserved_bytes dataset_used_bytes dataset_quota_bytes dataset_files drive_info drive_smart drive_temperature_celsius";
    assert_eq!(found, names.split(' ').collect());
}

#[test]
fn metrics_are_typed_and_their_labels_escaped() {
    let home = Home::new();
    let names = ["a\"b", "c\\d", "e\nf", "g"];
    exits(home.mendfs("create --capacity 16M").args(names), 0);
    let page = exits(home.mendfs("status --prometheus").args(names), 0).stdout;
    let page = String::from_utf8(page).unwrap();
    for line in page.lines().filter(|line| !line.starts_with('#')) {
        let (name, rest) = line.split_once("{pool=\"").unwrap();
        assert!(page.contains(&format!("# TYPE {name} ")));
        assert!(rest.rsplit_once("} ").unwrap().1.parse::<u64>().is_ok());
    }
    for path in [r#"/a\"b"}"#, r#"/c\\d"}"#, r#"/e\nf"}"#] {
        assert!(page.contains(path), "{page}");
    }
}

#[test]
fn an_experiment_gives_json_and_a_chart() {
    let home = Home::new();
    let words = "simulate placement --drives 6 --width 4 --compare 1 --svg";
    assert!(home.json(&format!("{words} chart.svg"), 0)["alpha"].is_number());
    let chart = fs::read_to_string(home.path("chart.svg")).unwrap();
    assert!(chart.contains("<svg"));
    home.refuses(&format!("{words} absent/chart.svg"), 8, "--svg");
}
