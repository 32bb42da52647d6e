//! Stray words and wrong drives on a command line.

use crate::home::*;

fn stderr(home: &Home, words: &str, code: i32) -> String {
    String::from_utf8(exits(&mut home.mendfs(words), code).stderr).unwrap()
}

#[test]
fn a_word_that_is_no_drive_is_refused_if_the_pool_is_whole_and_else_quoted() {
    let home = Home::with_pool();
    home.run(&format!("status {DRIVES}"), 0);
    let verbs = [
        "status",
        "fsck",
        "repair",
        "set",
        "rebalance",
        "snapshot list",
    ];
    for verb in verbs {
        let said = stderr(&home, &format!("{verb} {DRIVES} json"), 8);
        assert!(said.contains("/json' is among the drives"), "{said}");
    }
    std::fs::remove_dir_all(home.path("d6")).unwrap();
    let said = stderr(&home, &format!("status {DRIVES} json"), 4);
    assert!(said.contains("/d6'") && said.contains("/json'"), "{said}");
    assert_eq!(
        stderr(&home, &format!("repair {DRIVES} --onto d6"), 0)
            .matches("among")
            .count(),
        0
    );
}

#[test]
fn a_schedule_with_spaces_between_its_rules_is_refused_even_if_a_drive_is_lost() {
    let home = Home::with_pool();
    home.run(&format!("set {DRIVES} name=tank"), 0);
    std::fs::remove_dir_all(home.path("d6")).unwrap();
    for pool in [DRIVES, "tank"] {
        for rules in ["hourly:3 monthly:12", "hourly:3, monthly:12"] {
            let said = stderr(&home, &format!("set {pool} snapshots={rules}"), 16);
            assert!(said.contains("monthly:12") || rules.contains(','), "{said}");
        }
    }
    assert_eq!(home.json("set tank", 0)["snapshots"], "off");
}

#[test]
fn a_member_replaces_no_drive_unless_it_joined_for_that_one() {
    let home = Home::with_pool();
    home.run(
        &format!("add-drive {DRIVES} --new ssd --cache --capacity 16M"),
        0,
    );
    let pool = format!("{DRIVES} ssd");
    home.refuses(
        &format!("repair {pool} --replace d3 --onto ssd"),
        8,
        "already drive 7",
    );
    home.run(&format!("add-drive {pool} --new d8 --capacity 16M"), 0);
    let pool = format!("{pool} d8");
    home.refuses(
        &format!("repair {pool} --replace d3 --onto d8"),
        8,
        "already drive 8",
    );
    for old in ["99", "nowhere"] {
        home.refuses(
            &format!("repair {pool} --replace {old} --onto d2"),
            8,
            "not a drive of this pool",
        );
    }
    for _ in 0..2 {
        home.run("repair d1 d2 d4 d5 d6 ssd d8 --replace d3 --onto d9", 0);
    }
    home.run("repair d1 d2 d4 d5 d6 ssd d8 --replace 3 --onto d9", 0);
}
