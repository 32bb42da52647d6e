//! Pools by name, by id and by one drive; and what `create` chooses and says.

use std::fs;

use serde_json::json;

use crate::home::*;
use crate::scripts::assert_fields;

fn with_tank() -> Home {
    let home = Home::new();
    let said = home.run(&format!("create --capacity 16M --name tank {DRIVES}"), 0);
    assert!(said.ends_with("mendfs mount tank MOUNTPOINT\n"), "{said}");
    home
}

fn drive_count(home: &Home, word: &str) -> usize {
    home.json(&format!("status {word}"), 0)["drives"]
        .as_array()
        .unwrap()
        .len()
}

#[test]
fn a_name_goes_on_working_as_drives_are_added_replaced_and_removed() {
    let home = with_tank();
    home.run("add-drive tank --new far/d7 --capacity 16M", 0);
    fs::remove_dir_all(home.path("d2")).unwrap();
    assert!(
        home.run("fsck tank", 4)
            .contains("mendfs repair tank --onto")
    );
    // Its directory has gone to another pool.
    home.run("create --capacity 16M d2 e1 e2 e3", 0);
    home.run("repair tank --onto new", 0);
    home.run("remove-drive tank --old d1", 0);
    assert_eq!(
        home.json("fsck tank", 0)["drives"]
            .as_array()
            .unwrap()
            .len(),
        6
    );
    assert_eq!(home.json("set tank name=vault", 0)["name"], "vault");
    home.refuses("status tank", 8, "no pool is named tank");
    assert_eq!(home.json("status vault", 0)["name"], "vault");
}

#[test]
fn a_path_comes_before_a_name_and_an_ambiguous_name_is_refused() {
    let home = with_tank();
    let first = home.json("status tank", 0)["pool"]
        .as_str()
        .unwrap()
        .to_owned();
    fs::create_dir(home.path("tank")).unwrap();
    home.refuses("status tank", 8, "taken for the path");
    fs::remove_dir(home.path("tank")).unwrap();
    let second = home.json("create --capacity 16M --name tank e1 e2 e3 e4", 0);
    home.refuses("fsck tank", 8, &first);
    home.refuses("fsck tank", 8, second["pool"].as_str().unwrap());
    home.run(&format!("set {first} name=old"), 0);
    assert_eq!(
        [drive_count(&home, "old"), drive_count(&home, "tank")],
        [6, 4]
    );
}

#[test]
fn a_pool_made_anew_in_the_same_directories_takes_over_the_name() {
    let home = with_tank();
    DRIVES
        .split(' ')
        .for_each(|drive| fs::remove_dir_all(home.path(drive)).unwrap());
    let made = home.json(&format!("create --capacity 16M --name tank {DRIVES}"), 0);
    assert_eq!(home.json("status tank", 0)["pool"], made["pool"]);
}

#[test]
fn one_drive_finds_the_others_and_several_mean_just_those() {
    let home = with_tank();
    assert_eq!(drive_count(&home, "d6"), 6);
    assert_eq!(home.json("status d1 d2 d3 d4 d5", 4)["health"], "degraded");
    fs::remove_dir_all(home.path("state")).unwrap();
    assert_eq!(drive_count(&home, "d6"), 6);
    let list = home.json("list", 0);
    let pool = list["pools"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["name"] == "tank")
        .unwrap();
    assert_fields(pool, "name pool mountpoint paths");
    assert_eq!(pool["paths"][0], json!(home.path("d1")));
}

#[test]
fn a_backup_neither_borrows_the_originals_drives_nor_takes_its_name() {
    let home = with_tank();
    fs::create_dir(home.path("backup")).unwrap();
    exits(
        home.program("cp")
            .args(["-a", "d1", "d2", "d3", "d4", "d5", "backup"]),
        0,
    );
    assert_eq!(home.json("fsck backup/d1", 4)["health"], "degraded");
    assert_eq!(
        home.json("status tank", 0)["drives"][0]["path"],
        json!(home.path("d1"))
    );
}

fn paths_of(home: &Home, word: &str) -> serde_json::Value {
    let drives = home.json(&format!("status {word}"), 0)["drives"].clone();
    (drives
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["path"].clone()))
    .collect()
}

#[test]
fn writing_to_a_copy_never_touches_the_original() {
    for is_known in [true, false] {
        let home = with_tank();
        let paths = paths_of(&home, "tank");
        exits(
            home.program("sh").args(["-c", "mkdir c; cp -a d[1-5] c"]),
            0,
        );
        if !is_known {
            fs::remove_dir_all(home.path("state")).unwrap();
        }
        let label = fs::read(home.path("d6/label-0")).unwrap();
        let mut set = home.mendfs("set c/d1 c/d2 c/d3 c/d4 c/d5 compression=zstd");
        let said = String::from_utf8(exits(&mut set, 0).stderr).unwrap();
        assert_eq!(said.contains("is a copy"), is_known, "{said}");
        home.run("repair c/d1", 4);
        assert!(fs::read(home.path("d6/label-0")).unwrap() == label);
        assert_eq!(
            paths_of(&home, if is_known { "tank" } else { DRIVES }),
            paths
        );
    }
}

#[test]
fn a_drive_from_a_copy_that_has_gone_on_is_named() {
    let home = with_tank();
    exits(home.program("sh").args(["-c", "mkdir c; cp -a d? c"]), 0);
    home.run("set c/d2 c/d3 c/d4 c/d5 c/d6 compression=zstd", 0);
    home.run("repair c/d1 c/d2 c/d3 c/d4 c/d5 c/d6", 0);
    let status = home.json("status c/d1 c/d2 c/d3 c/d4 c/d5 c/d6", 0);
    let mut drives = status["drives"].as_array().unwrap().iter();
    let place = drives.position(|it| it["holds_metadata"] == false).unwrap() + 1;
    let (own, stray) = (format!("d{place}"), format!("c/d{place}"));
    let mixed = format!("fsck {}", DRIVES.replace(&own, &stray));
    home.refuses(&mixed, 8, &format!("{stray} (last written"));
    home.run(&format!("fsck {}", DRIVES.replace(&own, "")), 4);
}

#[test]
fn a_copy_of_one_drive_doesnt_gather_the_originals_others() {
    let home = with_tank();
    exits(home.program("cp").args(["-a", "d1", "d1.bak"]), 0);
    let label = fs::read(home.path("d2/label-0")).unwrap();
    home.run("repair d1.bak", 8);
    assert!(fs::read(home.path("d2/label-0")).unwrap() == label);
}

#[test]
fn a_drive_that_no_search_reaches_is_found_or_at_least_not_given_up() {
    let home = with_tank();
    home.run("add-drive tank --new a/b/c/d/d7 --capacity 16M", 0);
    fs::rename(home.path("d1"), home.path("moved")).unwrap();
    assert_eq!(drive_count(&home, "moved"), 7);
    fs::remove_dir_all(home.path("state")).unwrap();
    let refusal = exits(&mut home.mendfs("repair moved --spread"), 8).stderr;
    assert!(String::from_utf8_lossy(&refusal).contains("drive 7 seems to be at"));
    assert_eq!(drive_count(&home, "moved d2 d3 d4 d5 d6 a/b/c/d/d7"), 7);
}

#[test]
fn a_name_finds_a_drive_that_comes_back() {
    let home = with_tank();
    fs::rename(home.path("d3"), home.path("away")).unwrap();
    home.run("set tank compression=zstd", 0);
    fs::rename(home.path("away"), home.path("d3")).unwrap();
    assert_eq!(home.json("repair tank", 0)["health"], "healthy");
}

#[test]
fn create_lets_each_group_have_its_own_width_and_says_what_stays_unused() {
    let home = Home::new();
    let create = |set: &str, flags: &str| {
        let drives = Vec::from_iter((1..=8).map(|n| format!("{set}{n}"))).join(" ");
        format!("create {drives} --capacity 16M,16M,32M,32M,32M,48M,48M,64M {flags}")
    };
    let [best, wide] =
        [create("a", ""), create("b", "--width 8")].map(|words| home.json(&words, 0));
    assert_eq!(
        [
            best["width"].as_u64(),
            best["unused_bytes"].as_u64().map(|it| it >> 20)
        ],
        [Some(8), Some(16)]
    );
    assert!(best["total_bytes"].as_u64().unwrap() * 6 > wide["total_bytes"].as_u64().unwrap() * 10);
    let said = home.run(&create("c", "--width 8"), 0);
    assert!(
        said.contains("160.0 MiB of the drives stays unused") && said.contains("At width auto"),
        "{said}"
    );
    assert!(
        !home
            .run(&format!("create --capacity 16M {DRIVES}"), 0)
            .contains("unused")
    );
}

#[test]
fn a_decimal_comma_is_named() {
    let home = Home::with_pool();
    for words in [
        "create e1 e2 e3 e4 --capacity 1,5T",
        "create e1 e2 e3 e4 --capacity 1,5T,2T,2T",
        "create e1 e2 e3 e4 --capacity 2T,0,5T",
        "add-drive d1 --new e1 --capacity 1,5T",
    ] {
        home.refuses(words, 16, "decimal point");
    }
}

#[test]
fn bash_completes_a_pools_name() {
    let home = with_tank();
    let script = format!(
        "mendfs() {{ '{MENDFS}' \"$@\"; }}; . '{}/packaging/completions/mendfs.bash'
        COMP_WORDS=(mendfs fsck ta) COMP_CWORD=2; _mendfs_with_pools mendfs ta fsck; echo ${{COMPREPLY[@]}}",
        env!("CARGO_MANIFEST_DIR")
    );
    assert_eq!(
        text(exits(home.program("bash").args(["-c", &script]), 0)),
        "tank\n"
    );
}

#[test]
fn a_pool_with_no_drive_left_yields_its_name_and_is_the_one_forgotten() {
    let home = with_tank();
    let gone = home.json("status tank", 0)["pool"].take();
    let real = home.json("create --capacity 16M --name tank e1 e2 e3 e4", 0)["pool"].take();
    home.refuses("forget tank", 8, "2 pools are named tank");
    DRIVES
        .split(' ')
        .for_each(|drive| fs::remove_dir_all(home.path(drive)).unwrap());
    assert_eq!(home.json("status tank", 0)["pool"], real);
    let forgotten = home.json("forget tank", 0);
    assert_fields(&forgotten, "pool name removed kept");
    assert_eq!(forgotten["pool"], gone);
    assert!(!home.run("list", 0).contains(gone.as_str().unwrap()));
    home.refuses("forget nothing", 8, "no pool has the name");
    assert!(home.run("forget tank", 0).contains("still there"));
    home.run("fsck e1 e2 e3 e4", 0);
    assert_eq!(home.json("status tank", 0)["pool"], real);
}

#[test]
fn forgetting_a_pool_does_not_let_an_older_copy_pass_for_the_latest() {
    let home = with_tank();
    let shell = |script: String| exits(home.program("sh").args(["-c", &script]), 0);
    home.run("repair tank", 0);
    shell(format!("mkdir old; cp -a {DRIVES} old"));
    home.run("repair tank", 0);
    shell(format!("rm -r {DRIVES}; mv old/* ."));
    let complaint = || {
        home.mendfs(&format!("status {DRIVES}"))
            .output()
            .unwrap()
            .stderr
    };
    let before = String::from_utf8(complaint()).unwrap();
    home.run("forget tank", 0);
    assert!(before.contains("restored from a copy"), "{before}");
    assert_eq!(String::from_utf8(complaint()).unwrap(), before);
}

#[test]
fn a_drive_is_named_by_its_number_and_is_said_to_be_retired() {
    let home = with_tank();
    home.refuses("remove-drive tank --old 9", 8, "drive 9 is not a drive");
    home.refuses("remove-drive tank --old WD-1", 8, "is not a drive");
    home.run("repair tank --keep 1", 0);
    let retires = |words: &str, which: &str| {
        let said = home.run(words, 0);
        assert!(
            said.lines()
                .any(|it| it.starts_with(which) && it.contains("is retired")),
            "{said}"
        );
        assert!(
            !said.contains("symbol") && !said.contains("column"),
            "{said}"
        );
    };
    retires("remove-drive tank --old 6", "Drive 6");
    assert_eq!(fs::read_dir(home.path("d6")).unwrap().count(), 0);
    retires("repair tank --replace 5 --onto new", "Drive 5");
    fs::remove_dir_all(home.path("d4")).unwrap();
    retires("repair tank --onto d4", "The old drive 4");
    fs::remove_dir_all(home.path("d3")).unwrap();
    retires("repair tank --spread", "Drive 3");
}

#[test]
fn a_name_among_paths_is_taken_for_a_missing_flag() {
    with_tank().refuses("repair tank new", 8, "--onto");
}
