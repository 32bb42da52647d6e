//! Reading the crate's source: its modules, and the paths that each one names.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// A module's or an item's path from the crate's root.
pub type Name = Vec<String>;

/// Each module's tokens, without its comments, strings and tests.
pub struct Source(pub BTreeMap<Name, Vec<String>>);

fn string_len(text: &str) -> usize {
    let mut at = 1;
    while text.as_bytes()[at] != b'"' {
        at += 1 + usize::from(text.as_bytes()[at] == b'\\');
    }
    at + 1
}

fn tokens(text: &str) -> Vec<String> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let (mut rest, mut found) = (code.trim_start(), Vec::new());
    while let Some(first) = rest.chars().next() {
        let is_word = |c: char| c.is_alphanumeric() || c == '_';
        let len = match first {
            '/' if rest.starts_with("//") => rest.find('\n').unwrap(),
            '\'' if rest[1..].starts_with("\"'") => 3,
            '"' => string_len(rest),
            ':' if rest.starts_with("::") => 2,
            _ if is_word(first) => rest.find(|c| !is_word(c)).unwrap(),
            _ => first.len_utf8(),
        };
        if first != '"' && !rest.starts_with("//") {
            found.push(rest[..len].to_owned());
        }
        rest = rest[len..].trim_start();
    }
    found
}

/// The paths in a `use` tree or an expression that starts at `at`, which is left after it.
fn expand(tokens: &[String], at: &mut usize, mut prefix: Name) -> Vec<Name> {
    loop {
        *at += 1;
        if tokens[*at - 1] == "{" {
            let mut found = Vec::new();
            while tokens[*at] != "}" {
                found.extend(expand(tokens, at, prefix.clone()));
                *at += usize::from(tokens[*at] == ",");
            }
            *at += 1;
            return found;
        }
        prefix.push(tokens[*at - 1].clone());
        if tokens[*at] != "::" {
            *at += 2 * usize::from(tokens[*at] == "as");
            return vec![prefix];
        }
        *at += 1;
    }
}

impl Source {
    pub fn read(dir: &Path) -> Source {
        let mut source = Source(BTreeMap::new());
        source.add(dir, &[]);
        source
    }

    fn add(&mut self, dir: &Path, parent: &[String]) {
        for entry in fs::read_dir(dir).unwrap() {
            let path = entry.unwrap().path();
            let stem = path.file_stem().unwrap().to_str().unwrap();
            let name = match stem {
                "tests" | "testing" | "main" => continue,
                "mod" | "lib" => parent.to_vec(),
                _ => [parent, &[stem.to_owned()]].concat(),
            };
            if path.is_dir() {
                self.add(&path, &name)
            } else {
                _ = self
                    .0
                    .insert(name, tokens(&fs::read_to_string(path).unwrap()))
            }
        }
    }

    /// The paths within the crate that a module names: those that it re-exports, or the others.
    fn paths(&self, module: &Name, re_exports: bool) -> Vec<Name> {
        let (tokens, mut found, mut at) = (&self.0[module], Vec::new(), 1);
        while at + 1 < tokens.len() {
            let is_child = self.0.contains_key(&[module, &tokens[at..=at]].concat());
            let is_ours = is_child || ["crate", "super", "self"].contains(&&*tokens[at]);
            if !is_ours || tokens[at + 1] != "::" || ["::", "in", "."].contains(&&*tokens[at - 1]) {
                at += 1;
                continue;
            }
            let is_re_export =
                tokens[at - 1] == "use" && at > 1 && ["pub", ")"].contains(&&*tokens[at - 2]);
            let paths = expand(tokens, &mut at, Vec::new());
            found.extend(
                paths
                    .iter()
                    .filter(|_| is_re_export == re_exports)
                    .map(|path| absolute(module, path)),
            );
        }
        found
    }

    /// The module that defines what a path names.
    fn home(&self, path: &Name) -> Name {
        let depth = (0..=path.len()).rfind(|len| self.0.contains_key(&path[..*len]));
        let (module, rest) = path.split_at(depth.unwrap());
        let mut re_exports = self.paths(&module.to_vec(), true).into_iter();
        match re_exports.find(|original| original.last() == rest.first()) {
            Some(original) => self.home(&original),
            None => module.to_vec(),
        }
    }

    /// Each module, with each other that it takes something from.
    pub fn imports(&self) -> Vec<(Name, Name)> {
        let of = |module: &Name| -> Vec<(Name, Name)> {
            let paths = self.paths(module, false).into_iter();
            paths
                .map(|path| (module.clone(), self.home(&path)))
                .collect()
        };
        self.0
            .keys()
            .flat_map(of)
            .filter(|(from, to)| from != to)
            .collect()
    }
}

fn absolute(module: &Name, path: &Name) -> Name {
    let mut name = module.clone();
    for segment in path {
        match &**segment {
            "crate" => name.clear(),
            "super" => _ = name.pop(),
            "self" => {}
            _ => name.push(segment.clone()),
        }
    }
    name
}
