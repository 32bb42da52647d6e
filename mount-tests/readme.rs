//! Runs the README's own commands: its `cargo run` line, then its walk-through.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use crate::harness::*;

const README: &str = include_str!("../README.md");
const WALK_THROUGH: &str = "\n## Pull a drive";

/// The lines of the `sh` blocks in `text`.
fn commands(text: &str) -> impl Iterator<Item = &str> {
    let blocks = text.split("```sh\n").skip(1);
    blocks.flat_map(|block| block.split("```").next().unwrap().lines())
}

/// The line, and a check of its exit code: 0, unless its comment says `exits N`.
fn checked(line: &str) -> String {
    let stated = line.split_once("# exits ").map(|(_, rest)| &rest[..1]);
    format!("{line}\ntest $? = {} || exit 1\n", stated.unwrap_or("0"))
}

#[test]
fn readme_walk_through_works_as_written() {
    let scratch = Scratch::new();
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut copy = scratch.shell("cp -r \"$0/src\" .");
    copy.arg(checkout).succeeds();
    // The binary under test stands in for a release build.
    symlink(MENDFS, scratch.dir("target/release").join("mendfs")).unwrap();
    let mut script = r#"
        cargo() { [[ "$1 $2 $3" == "run --release --" ]] && target/release/mendfs "${@:4}"; }
        set +e -x
    "#
    .to_owned();

    let first = commands(README).find(|line| line.starts_with("cargo run"));
    script += &checked(first.unwrap());
    let section = README.split_once(WALK_THROUGH).unwrap().1;
    script.extend(commands(section.split("\n## ").next().unwrap()).map(checked));
    assert!(script.contains("mendfs repair"), "{script}");

    let mut walk = shell(scratch.root(), &script);
    walk.env("MENDFS_STATE_DIR", scratch.path("state"))
        .succeeds();
    assert!(fs::read_dir(scratch.path("pool/d3")).unwrap().count() > 0);
}
