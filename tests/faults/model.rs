//! What the pool should hold: a plain tree in memory, and the earlier trees that
//! a crash may still bring back.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use mendfs::error::Result;
use mendfs::fs::Fs;
use mendfs::ids::Ino;
use mendfs::meta::{DatasetSettings, Inode, Snapshot, Time};
use mendfs::pool::Pool;
use rustix::fs::FileType;

pub const XATTR: &[u8] = b"user.note";

/// A directory and a name in it.
pub type Name = (Ino, Vec<u8>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub kind: FileType,
    pub atime: Time,
    /// The value of [`XATTR`].
    pub xattr: Option<Rc<Vec<u8>>>,
    /// A file's contents, or a symlink's target.
    pub data: Rc<Vec<u8>>,
}

impl Node {
    pub fn new(inode: &Inode) -> Node {
        Node {
            kind: inode.kind(),
            atime: inode.atime,
            xattr: None,
            data: Rc::new(inode.target.clone()),
        }
    }

    fn read(fs: &Fs, ino: Ino) -> Result<Node> {
        let mut node = Node::new(&fs.getattr(ino)?);
        if node.kind == FileType::RegularFile {
            node.data = Rc::new(fs.read(ino, 0, usize::MAX)?.into());
        }
        if !fs.listxattr(ino)?.is_empty() {
            node.xattr = Some(Rc::new(fs.getxattr(ino, XATTR)?));
        }
        Ok(node)
    }
}

pub fn snapshots_of(pool: &Pool) -> Vec<Snapshot> {
    pool.view(|state| state.snapshots().iter().cloned().collect())
}

/// Everything that has a name. The root is implied.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Tree {
    pub names: BTreeMap<Name, Ino>,
    pub nodes: BTreeMap<Ino, Node>,
    /// Those have no snapshots of their own.
    pub snapshots: BTreeMap<Vec<u8>, Rc<Tree>>,
    /// By their directories. A snapshot has none.
    pub datasets: BTreeMap<Ino, DatasetSettings>,
    /// In a snapshot, the directories that it shows empty.
    pub skipped: BTreeSet<Ino>,
}

impl Tree {
    pub fn read(fs: &Fs) -> Result<Tree> {
        let mut tree = Tree::read_files(fs)?;
        for snapshot in snapshots_of(fs.pool()) {
            let old = Fs::of_snapshot(fs.pool(), snapshot.id);
            let mut files = Tree::read_files(&old)?;
            for ino in files.nodes.keys() {
                files
                    .skipped
                    .extend(old.getattr(*ino)?.treatment.skips_snapshots.then_some(ino));
            }
            tree.snapshots.insert(snapshot.name, Rc::new(files));
        }
        tree.datasets = fs.pool().view(|state| {
            state
                .datasets()
                .iter()
                .map(|it| (it.top, it.settings))
                .collect()
        });
        tree.datasets.retain(|top, _| tree.nodes.contains_key(top));
        Ok(tree)
    }

    /// What a snapshot of it would have.
    pub fn files(&self) -> Tree {
        let skips = |ino: &Ino| self.datasets.get(ino).is_some_and(|it| it.skips_snapshots);
        let mut names = self.names.clone();
        if self.datasets.keys().any(skips) {
            names.retain(|(parent, _), _| !self.ancestors(*parent).any(|it| skips(&it)));
        }
        let (named, mut nodes) = (
            BTreeSet::from_iter(names.values().copied()),
            self.nodes.clone(),
        );
        nodes.retain(|ino, _| named.contains(ino));
        Tree {
            skipped: named.into_iter().filter(skips).collect(),
            names,
            nodes,
            ..Tree::default()
        }
    }

    /// A directory, and those above it.
    pub fn ancestors(&self, directory: Ino) -> impl Iterator<Item = Ino> {
        let parent = |ino: &Ino| {
            self.names
                .iter()
                .find(|(_, it)| *it == ino)
                .map(|(name, _)| name.0)
        };
        std::iter::successors(Some(directory), parent)
    }

    pub fn dataset_of(&self, directory: Ino) -> Option<Ino> {
        self.ancestors(directory)
            .find(|it| self.datasets.contains_key(it))
    }

    /// The datasets in which an inode has names.
    pub fn datasets_with(&self, ino: Ino) -> BTreeSet<Option<Ino>> {
        let names = self.names.iter().filter(|(_, it)| **it == ino);
        names.map(|(name, _)| self.dataset_of(name.0)).collect()
    }

    fn read_files(fs: &Fs) -> Result<Tree> {
        let (mut tree, mut directories) = (Tree::default(), vec![Ino::ROOT]);
        while let Some(directory) = directories.pop() {
            for entry in fs.read_dir(directory, 0, 1 << 20)? {
                if matches!(&entry.name[..], b"." | b"..") {
                    continue;
                }
                if entry.kind == FileType::Directory {
                    directories.push(entry.ino);
                }
                tree.nodes.insert(entry.ino, Node::read(fs, entry.ino)?);
                tree.names.insert((directory, entry.name), entry.ino);
            }
        }
        Ok(tree)
    }

    pub fn node(&mut self, ino: Ino) -> &mut Node {
        self.nodes.get_mut(&ino).unwrap()
    }

    pub fn data(&mut self, ino: Ino) -> &mut Vec<u8> {
        Rc::make_mut(&mut self.node(ino).data)
    }

    pub fn write(&mut self, ino: Ino, offset: usize, bytes: &[u8]) {
        let data = self.data(ino);
        data.resize(data.len().max(offset + bytes.len()), 0);
        data[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn unlink(&mut self, name: &Name) {
        if let Some(ino) = self.names.remove(name)
            && !self.names.values().any(|other| *other == ino)
        {
            self.nodes.remove(&ino);
        }
    }

    /// The first way in which `found` differs, in a few words.
    pub fn difference(&self, found: &Tree) -> String {
        if self.names != found.names {
            return format!("names {:?} for {:?}", found.names, self.names);
        }
        if (&self.datasets, &self.skipped) != (&found.datasets, &found.skipped) {
            return format!(
                "datasets {:?} for {:?}",
                (&found.datasets, &found.skipped),
                (&self.datasets, &self.skipped)
            );
        }
        if !self.snapshots.keys().eq(found.snapshots.keys()) {
            return format!(
                "snapshots {:?} for {:?}",
                found.snapshots.keys(),
                self.snapshots.keys()
            );
        }
        let mut both = self.snapshots.values().zip(found.snapshots.values());
        if let Some((ours, theirs)) = both.find(|(ours, theirs)| ours != theirs) {
            return format!("in a snapshot, {}", ours.difference(theirs));
        }
        let mut pairs = self.nodes.iter().zip(found.nodes.values());
        pairs.find(|((_, ours), theirs)| ours != theirs).map_or(
            "nothing".into(),
            |((ino, ours), theirs)| {
                let same = (ours.data.iter().zip(theirs.data.iter())).take_while(|(a, b)| a == b);
                let (expected_bytes, found_bytes) = (ours.data.len(), theirs.data.len());
                format!(
                    "inode {ino} has {found_bytes} bytes for {expected_bytes}, of which {} are right; same time: {}, same xattr: {}",
                    same.count(), ours.atime == theirs.atime, ours.xattr == theirs.xattr
                )
            },
        )
    }
}

#[derive(Default)]
pub struct Model {
    pub now: Tree,
    /// Every other tree since the last one known to be durable.
    earlier: Vec<Tree>,
    /// The copies since then, each with the tree before it. A copy isn't atomic.
    copies: Vec<(Tree, Ino, usize, Vec<u8>)>,
}

impl Model {
    /// For one atomic operation.
    pub fn change(&mut self) -> &mut Tree {
        self.earlier.push(self.now.clone());
        &mut self.now
    }

    /// For a copy of these bytes that is about to begin. It may be cut short anywhere.
    pub fn begin_copy(&mut self, ino: Ino, offset: usize, bytes: &[u8]) {
        self.copies
            .push((self.now.clone(), ino, offset, bytes.to_vec()));
    }

    fn is_amid_a_copy(&self, found: &Tree) -> bool {
        self.copies.iter().any(|(before, ino, offset, bytes)| {
            let data = found
                .nodes
                .get(ino)
                .and_then(|node| node.data.get(*offset..));
            let same = data
                .unwrap_or_default()
                .iter()
                .zip(bytes)
                .take_while(|(a, b)| a == b);
            let mut tree = before.clone();
            tree.write(*ino, *offset, &bytes[..same.count()]);
            tree == *found
        })
    }

    /// While drives sleep, the schedule's snapshot of the tree as it is needn't be durable.
    fn lacks_only_deferred_snapshots(tree: &Tree, found: &Tree) -> bool {
        let (mut durable, files) = (tree.clone(), tree.files());
        (durable.snapshots).retain(|name, its| {
            found.snapshots.contains_key(name) || !name.starts_with(b"@") || **its != files
        });
        durable == *found
    }

    pub fn mark_durable(&mut self) {
        self.copies.clear();
        self.earlier.clear();
    }

    /// Whether a crash may leave this tree.
    pub fn allows(&self, found: &Tree) -> bool {
        let mut all = self.earlier.iter().chain([&self.now]);
        all.clone().any(|tree| tree == found)
            || self.is_amid_a_copy(found)
            || all.any(|tree| Model::lacks_only_deferred_snapshots(tree, found))
    }

    /// Goes on from the tree that a mount found, which must be one the pool had.
    /// Returns whether that lost any change.
    pub fn resume_from(&mut self, found: Tree) -> bool {
        if found == self.now {
            return false;
        }
        assert!(
            self.allows(&found),
            "the pool is in no state that it had since the last fsync\n  from the oldest: {}\n  from the newest: {}",
            (self.earlier.first().unwrap_or(&self.now)).difference(&found),
            self.now.difference(&found),
        );
        *self.change() = found;
        true
    }
}
