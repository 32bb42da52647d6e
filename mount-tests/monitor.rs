//! What a pool tells its owner: status, metrics, events and `inspect`.

use std::collections::HashMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::Value;

use crate::harness::*;

#[test]
fn status_reports_the_same_mounted_or_not() {
    let mut pool = Pool::mounted(&["--policy", "M", "--capacity", "0.25 GiB"]);
    write_noise(&pool.path("noise"), 8);
    fs::write(pool.path("prose"), prose(1, 8 * MIB)).unwrap();
    pool.sync();
    let mounted = pool.status();
    pool.unmount();

    for status in [mounted, pool.status()] {
        assert_eq!(status["health"], "healthy");
        assert_eq!(number(&status, "logical_bytes"), 16 << 20);
        let compressed_bytes = number(&status, "compressed_bytes");
        assert!(
            (8 << 20..13 << 20).contains(&compressed_bytes),
            "{status:#}"
        );
        assert_eq!(number(&status["modes"], "m"), compressed_bytes);
        let expansion = number(&status, "raw_bytes") as f64 / compressed_bytes as f64;
        assert!((2.4..2.5).contains(&expansion), "{status:#}");
        for drive in (0..6).map(|n| pool.drive_in(&status, n)) {
            assert_eq!(drive["state"], "ok");
            assert_eq!(number(drive, "capacity_bytes"), 256 << 20);
            assert!(number(drive, "used_bytes") > 3 << 20 && drive["id"].is_number());
        }
    }
}

#[test]
fn prometheus_text_is_well_formed_and_follows_the_pool() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    pool.drives[0] = pool.scratch.path("say \"hi\"\\\nthere");
    pool.offline("create").succeeds();
    pool.mount();
    write_noise(&pool.path("noise"), 2);
    pool.sync();
    let text = pool.online("status").arg("--prometheus").succeeds();
    let text = text.says(r#"say \"hi\"\\\nthere""#).stdout;

    let mut samples = HashMap::new();
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.rsplit_once(' ').expect(line);
        let name = series.split('{').next().unwrap();
        assert!(name.starts_with("mendfs_"), "{line}");
        assert!(text.contains(&format!("# TYPE {name} ")), "{line}");
        let value: f64 = value.parse().expect(line);
        assert_eq!(samples.insert(series, value), None, "twice: {line}");
    }
    let logical = samples
        .iter()
        .find(|(series, _)| series.contains("logical_bytes"));
    assert_eq!(*logical.unwrap().1, (2 * MIB) as f64);
}

/// Mounts with a hook that records its arguments. Returns a wait for the event of a
/// name, at this mountpoint, whose details start with those given. It gives the rest.
fn mount_with_hook(pool: &mut Pool) -> impl Fn(&str, &[&Path]) -> Vec<u64> + use<> {
    // A shell would split this name.
    let (hook, log) = (pool.scratch.path("my hook;$x"), pool.scratch.path("events"));
    let script = format!("#!/bin/sh\nIFS='|'\necho \"$*|\" >> '{}'\n", log.display());
    fs::write(&hook, script).unwrap();
    fs::set_permissions(&hook, Permissions::from_mode(0o755)).unwrap();
    pool.mount_with(&["-o", &format!("on_event={}", hook.display())]);
    let mountpoint = pool.mountpoint.clone();
    move |name, details| {
        let mut start = format!("{name}|{}|", mountpoint.display());
        start.extend(details.iter().map(|path| format!("{}|", path.display())));
        let mut rest = None;
        eventually(&format!("the event {start}"), || {
            let events = fs::read_to_string(&log).unwrap_or_default();
            rest = events
                .lines()
                .find_map(|line| Some(line.strip_prefix(&start)?.to_owned()));
            rest.is_some()
        });
        let number = |word: &str| word.parse().expect(word);
        rest.unwrap().split_terminator('|').map(number).collect()
    }
}

#[test]
fn hook_hears_of_mended_damage_and_lost_drives() {
    let (mut pool, _) = Pool::filled(&[]);
    pool.destroy(&[5]);
    let await_event = mount_with_hook(&mut pool);
    assert!(await_event("drive-lost", &[&pool.drives[5]]).is_empty());
    flip_bytes(&pool.drives[0], 3 * KIB);
    pool.online("scrub").run().exits(4);
    let symbols = await_event("mended", &[&pool.drives[0]]);
    assert!(matches!(symbols[..], [count] if count > 0), "{symbols:?}");
    pool.destroy(&[1]);
    assert!(await_event("drive-lost", &[&pool.drives[1]]).is_empty());
}

#[test]
fn hook_hears_when_space_runs_short() {
    let mut pool = Pool::create(&["--policy", "h", "--capacity", "16M"]);
    let await_event = mount_with_hook(&mut pool);
    let low_bytes = number(&pool.status(), "total_bytes") / 20;
    let fill = "cat /dev/urandom > noise";
    pool.shell(fill).run().says("No space left");
    let details = await_event("low-space", &[]);
    assert!(
        matches!(details[..], [bytes] if bytes < low_bytes),
        "{details:?}"
    );
}

/// The names of an object's fields, in order.
fn fields(object: &Value) -> String {
    let mut names: Vec<&str> = object
        .as_object()
        .unwrap()
        .keys()
        .map(|key| &**key)
        .collect();
    names.sort();
    names.join(" ")
}

#[test]
fn status_of_a_mount_counts_its_files_and_says_if_it_is_read_only() {
    let mut pool = Pool::mounted(&[]);
    assert_eq!(pool.status()["files"], 0);
    pool.shell("mkdir dir; touch file; ln file twin; ln -s file link")
        .succeeds();
    let status = pool.status();
    assert_eq!(status["files"], 3);
    pool.online("status").succeeds().says("in 3 files");
    assert_eq!(status["read_only"], Value::Null);
    assert_eq!(status["mountpoint"], pool.mountpoint.to_str().unwrap());
    assert_eq!(status["daemon_pid"], pool.daemon().pid().as_raw_pid());
    pool.unmount();

    assert_eq!(fields(&pool.status()), fields(&status));
    pool.mount_with(&["-o", "ro"]);
    assert!(pool.status()["read_only"].is_string());
}

#[test]
fn a_planned_move_has_exactly_its_fields() {
    let mut pool = Pool::mounted(&["--policy", "h", "--capacity", "16M"]);
    write_noise(&pool.path("noise"), 32);
    pool.sync();
    let mut add = pool.online("add-drive");
    add.args(["--no-rebalance", "--capacity", "16M", "--new"]);
    add.arg(pool.scratch.path("d7")).succeeds();
    let report = pool
        .online("rebalance")
        .args(["--dry-run", "--json"])
        .succeeds()
        .json();
    assert_eq!(
        fields(&report["plan"]["moves"][0]),
        "bytes column from group to"
    );
    pool.unmount();
}

#[test]
fn inspect_shows_where_a_file_is() {
    let pool = Pool::mounted(&["--policy", "h"]);
    fs::write(pool.path("prose"), prose(1, 6 * MIB)).unwrap();
    pool.sync();
    let mut inspect = pool.mendfs("inspect");
    inspect.arg(pool.path("prose")).succeeds();
    let report = inspect.arg("--json").succeeds().json();

    assert_eq!(
        fields(&report),
        "blocks inline_bytes size_bytes stored_bytes"
    );
    assert_eq!(number(&report, "size_bytes"), 6 << 20);
    assert!((1..4 << 20).contains(&number(&report, "stored_bytes")));
    let blocks = report["blocks"].as_array().unwrap();
    let covered_bytes: u64 = blocks
        .iter()
        .map(|block| number(block, "logical_bytes"))
        .sum();
    assert_eq!(covered_bytes, 6 << 20);
    for block in blocks {
        assert_eq!(
            fields(block),
            "code drives file_offset group id logical_bytes mode redundancy stored_bytes width"
        );
        assert_eq!(block["mode"], "h");
        assert_eq!(block["drives"].as_array().unwrap().len(), 6);
    }
    pool.mendfs("inspect")
        .arg(pool.scratch.root())
        .run()
        .is_refused();
}

#[test]
fn flood_of_mending_is_added_up_and_a_hook_that_hangs_on_it_holds_up_no_loss() {
    let mut pool = Pool::create(&["--policy", "h", "--capacity", "32M"]);
    let [hook, log, gate] = ["hook", "events", "gate"].map(|name| pool.scratch.path(name));
    let script = format!(
        "#!/bin/sh\necho $1 $4 >> {}\nwhile [ $1 = mended ] && [ ! -e {} ]; do sleep 0.1; done\n",
        log.display(),
        gate.display()
    );
    fs::write(&hook, script).unwrap();
    fs::set_permissions(&hook, Permissions::from_mode(0o755)).unwrap();
    pool.mount_with(&["-o", &format!("on_event={}", hook.display())]);
    pool.add_noise("file", 8, 1);
    flip_bytes(&pool.drives[0], 3 * KIB);
    let report = pool.online("scrub").arg("--json").succeeds().json();
    let events = || fs::read_to_string(&log).unwrap_or_default();
    let pulled = std::time::Instant::now();
    pool.destroy(&[1]);
    eventually("the loss is announced", || events().contains("drive-lost"));
    assert!(pulled.elapsed().as_secs() < 30);

    fs::write(&gate, "").unwrap();
    eventually("the scrub is announced", || events().contains("job-ended"));
    let count = |line: &str| line.strip_prefix("mended ")?.parse::<u64>().ok();
    let counts: Vec<u64> = events().lines().filter_map(count).collect();
    assert_eq!(counts.len(), 2, "{counts:?}");
    assert_eq!(
        counts.iter().sum::<u64>(),
        number(&report, "mended_symbols")
    );
}
