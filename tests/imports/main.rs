//! The layers in ARCHITECTURE.md are true: code uses only what is in the rows below it.

mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use source::{Name, Source};

/// Stands for a folder's own `mod.rs`.
const OWN: &str = "mod";

fn source() -> Source {
    Source::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"))
}

/// The row of each name in the first column of the table under a heading.
fn rows_under(heading: &str) -> BTreeMap<String, usize> {
    let text = include_str!("../../ARCHITECTURE.md")
        .split(heading)
        .nth(1)
        .unwrap();
    let lines = text.lines().skip_while(|line| !line.starts_with("| `"));
    let mut rows = BTreeMap::new();
    for (row, line) in lines.take_while(|line| line.starts_with('|')).enumerate() {
        for name in line
            .split('|')
            .nth(1)
            .unwrap()
            .split('`')
            .skip(1)
            .step_by(2)
        {
            rows.insert(
                name.trim_end_matches(".rs")
                    .trim_end_matches('/')
                    .to_owned(),
                row,
            );
        }
    }
    rows
}

/// `State` holds the catalog, so it lies below the rest of its folder, and has a row of its own.
const CATALOG: &str = "snapshots/catalog";

/// The file or subfolder of `folder` that a module is in.
fn part_of<'a>(folder: &[&str], module: &'a Name) -> Option<&'a str> {
    let rest = module
        .iter()
        .take(folder.len())
        .eq(folder)
        .then(|| &module[folder.len()..])?;
    Some(if rest.join("/") == CATALOG {
        CATALOG
    } else {
        rest.first().map_or(OWN, String::as_str)
    })
}

/// Which of a folder's parts uses which.
fn between_parts<'a>(folder: &[&str], uses: &'a [(Name, Name)]) -> BTreeSet<(&'a str, &'a str)> {
    let parts = |(from, to): &'a (Name, Name)| part_of(folder, from).zip(part_of(folder, to));
    uses.iter()
        .filter_map(parts)
        .filter(|(from, to)| from != to)
        .collect()
}

#[track_caller]
fn assert_downward(heading: &str, folder: &[&str], uses: &[(Name, Name)]) {
    let rows = rows_under(heading);
    let row = |part: &str| {
        *rows
            .get(part)
            .unwrap_or_else(|| panic!("ARCHITECTURE.md lacks {part}"))
    };
    let edges = between_parts(folder, uses);
    assert!(edges.len() > 10, "too few uses were found: {edges:?}");
    let upward: Vec<_> = edges
        .iter()
        .filter(|(from, to)| row(from) >= row(to))
        .collect();
    assert!(upward.is_empty(), "these don't run downward: {upward:?}");
}

#[test]
fn top_modules_import_only_from_the_rows_below_them() {
    assert_downward("## Layers", &[], &source().imports());
}

#[test]
fn the_pools_folders_import_only_from_the_rows_below_them() {
    assert_downward("## Inside the pool", &["pool"], &source().imports());
}

/// A method needs no import, so a call could run upward unseen.
#[test]
fn the_pools_folders_call_only_the_methods_of_the_rows_below_them() {
    let (source, mut methods, mut calls) = (source(), BTreeMap::new(), Vec::new());
    let in_pool = || {
        source
            .0
            .iter()
            .filter(|(module, _)| part_of(&["pool"], module).is_some())
    };
    for (module, tokens) in in_pool() {
        let (mut depth, mut in_impl) = (0, false);
        for window in tokens.windows(3) {
            depth += i32::from(window[0] == "{") - i32::from(window[0] == "}");
            in_impl =
                window == ["impl", "Pool", "{"] || (in_impl && (depth > 0 || window[0] == "Pool"));
            match [&*window[0], &*window[1]] {
                ["fn", name] if in_impl => _ = methods.insert(name, module),
                ["self", "."] if in_impl => calls.push((module, &*window[2])),
                ["pool", "."] => calls.push((module, &*window[2])),
                _ => {}
            }
        }
    }
    let resolve =
        |(from, name): &(&Name, &str)| Some(((*from).clone(), (*methods.get(name)?).clone()));
    let uses: Vec<(Name, Name)> = calls.iter().filter_map(resolve).collect();
    assert_downward("## Inside the pool", &["pool"], &uses);
}

/// What is left of some edges once those that lie on no circle are taken away, and a little more.
fn circles<'a>(mut edges: BTreeSet<(&'a str, &'a str)>) -> BTreeSet<(&'a str, &'a str)> {
    loop {
        let before = edges.clone();
        let goes_on = |(from, to): &(&str, &str)| {
            before.iter().any(|edge| edge.0 == *to) && before.iter().any(|edge| edge.1 == *from)
        };
        edges.retain(goes_on);
        if edges == before {
            return edges;
        }
    }
}

#[test]
fn no_files_or_folders_import_each_other_in_a_circle() {
    assert_eq!(
        circles([("a", "b"), ("b", "a"), ("b", "c")].into()).len(),
        2
    );
    let source = source();
    let imports = source.imports();
    let mut all = Vec::new();
    for module in source.0.keys() {
        let folder: Vec<&str> = module.iter().map(String::as_str).collect();
        let found = circles(between_parts(&folder, &imports));
        all.extend((!found.is_empty()).then(|| format!("in {}: {found:?}", folder.join("/"))));
    }
    assert!(all.is_empty(), "{all:#?}");
}
