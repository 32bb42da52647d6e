//! A snapshot of a directory tree: contents, and all metadata that a copy keeps.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File, Metadata};
use std::hash::Hasher;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{lgetxattr, llistxattr};
use twox_hash::XxHash3_64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree(BTreeMap<PathBuf, Entry>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Entry {
    mode: u32,
    owner: (u32, u32),
    modified: (i64, i64),
    /// ACLs are among them.
    xattrs: BTreeMap<String, Vec<u8>>,
    /// The first name of the same inode, which shows hard links.
    first_name: PathBuf,
    content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Content {
    Directory,
    File { len_bytes: u64, hash: u64 },
    Symlink(PathBuf),
    Special { device: u64 },
}

impl Tree {
    #[track_caller]
    pub fn read(root: &Path) -> Tree {
        let mut first_names = HashMap::new();
        let mut entries = BTreeMap::new();
        for name in Tree::names(root) {
            let path = root.join(&name);
            match Entry::read(&path, &name, &mut first_names) {
                Ok(entry) => entries.insert(name, entry),
                Err(error) => panic!("can't read {path:?}: {error}"),
            };
        }
        Tree(entries)
    }

    /// Every path below `root`, sorted, without opening any file.
    pub fn names(root: &Path) -> BTreeSet<PathBuf> {
        let mut names = BTreeSet::new();
        let mut unvisited = vec![PathBuf::new()];
        while let Some(dir) = unvisited.pop() {
            for entry in fs::read_dir(root.join(&dir)).unwrap() {
                let entry = entry.unwrap();
                let name = dir.join(entry.file_name());
                if entry.file_type().unwrap().is_dir() {
                    unvisited.push(name.clone());
                }
                assert!(names.insert(name), "{entry:?} is listed twice");
            }
        }
        names
    }

    /// The sum of the files' lengths.
    pub fn plain_bytes(&self) -> u64 {
        let len_bytes = |entry: &Entry| match entry.content {
            Content::File { len_bytes, .. } => len_bytes,
            _ => 0,
        };
        self.0.values().map(len_bytes).sum()
    }

    #[track_caller]
    pub fn assert_matches(&self, root: &Path) {
        let differences = self.differences(&Tree::read(root));
        let first = differences[..differences.len().min(5)].join("\n");
        let count = differences.len();
        assert!(count == 0, "{root:?} differs in {count} paths:\n{first}");
    }

    fn differences(&self, found: &Tree) -> Vec<String> {
        let names: BTreeSet<&PathBuf> = self.0.keys().chain(found.0.keys()).collect();
        let describe = |name: &PathBuf| {
            let (wanted, found) = (self.0.get(name), found.0.get(name));
            (wanted != found).then(|| format!("{name:?}\n wanted {wanted:?}\n found  {found:?}"))
        };
        names.into_iter().filter_map(describe).collect()
    }
}

impl Entry {
    fn read(
        path: &Path,
        name: &Path,
        first_names: &mut HashMap<u64, PathBuf>,
    ) -> io::Result<Entry> {
        let metadata = path.symlink_metadata()?;
        let first_name = first_names.entry(metadata.ino()).or_insert(name.to_owned());
        Ok(Entry {
            mode: metadata.mode(),
            owner: (metadata.uid(), metadata.gid()),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            xattrs: xattrs(path)?,
            first_name: first_name.clone(),
            content: content(path, &metadata)?,
        })
    }
}

fn content(path: &Path, metadata: &Metadata) -> io::Result<Content> {
    Ok(match metadata.file_type() {
        kind if kind.is_dir() => Content::Directory,
        kind if kind.is_symlink() => Content::Symlink(path.read_link()?),
        kind if kind.is_file() => Content::File {
            len_bytes: metadata.len(),
            hash: hash(File::open(path)?)?,
        },
        _ => Content::Special {
            device: metadata.rdev(),
        },
    })
}

fn hash(mut file: File) -> io::Result<u64> {
    let mut hasher = XxHash3_64::new();
    let mut buffer = vec![0; 128 << 10];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hasher.finish()),
            len_bytes => hasher.write(&buffer[..len_bytes]),
        }
    }
}

fn xattrs(path: &Path) -> io::Result<BTreeMap<String, Vec<u8>>> {
    let mut buffer = [0; 8 << 10];
    let len_bytes = llistxattr(path, &mut buffer)?;
    let names = String::from_utf8_lossy(&buffer[..len_bytes]).into_owned();
    let mut found = BTreeMap::new();
    // The host's security policy labels files by where they are.
    for name in names
        .split_terminator('\0')
        .filter(|name| *name != "security.selinux")
    {
        let len_bytes = lgetxattr(path, name, &mut buffer)?;
        found.insert(name.to_owned(), buffer[..len_bytes].to_vec());
    }
    Ok(found)
}

#[test]
fn comparison_notices_every_kind_of_change() {
    use super::{Run, Scratch, write_sample_tree};

    let scratch = Scratch::new();
    write_sample_tree(&scratch.path("original"));
    let original = Tree::read(&scratch.path("original"));
    let differs_after = |change: &str| {
        let script = format!("rm -rf copy; cp -a original copy; cd copy; {change}");
        scratch.shell(&script).succeeds();
        !original
            .differences(&Tree::read(&scratch.path("copy")))
            .is_empty()
    };
    assert!(!differs_after("true"));
    for change in [
        "printf '#' | dd of=prose bs=1 seek=9 conv=notrunc; touch -r ../original/prose prose",
        "touch prose",
        "chmod 400 prose",
        "chown 7 prose",
        "setfattr -n user.new prose",
        "cp -a --remove-destination linked link",
        "rm empty",
        "touch extra",
    ] {
        assert!(differs_after(change), "{change}");
    }
}
