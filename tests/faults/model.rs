//! What the pool should hold: a plain tree in memory, and the earlier trees that
//! a crash may still bring back.

use std::collections::BTreeMap;
use std::rc::Rc;

use mendfs::error::Result;
use mendfs::fs::Fs;
use mendfs::ids::Ino;
use mendfs::meta::{Inode, Time};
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

/// Everything that has a name. The root is implied.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Tree {
    pub names: BTreeMap<Name, Ino>,
    pub nodes: BTreeMap<Ino, Node>,
}

impl Tree {
    pub fn read(fs: &Fs) -> Result<Tree> {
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
}

impl Model {
    /// For one atomic operation.
    pub fn change(&mut self) -> &mut Tree {
        self.earlier.push(self.now.clone());
        &mut self.now
    }

    pub fn mark_durable(&mut self) {
        self.earlier.clear();
    }

    /// Whether a crash may leave this tree.
    pub fn allows(&self, found: &Tree) -> bool {
        *found == self.now || self.earlier.contains(found)
    }

    /// Goes on from the tree that a mount found, which must be one the pool had.
    /// Returns whether that lost any change.
    pub fn resume_from(&mut self, found: Tree) -> bool {
        if found == self.now {
            return false;
        }
        assert!(
            self.earlier.contains(&found),
            "the pool is in no state that it had since the last fsync\n  from the oldest: {}\n  from the newest: {}",
            (self.earlier.first().unwrap_or(&self.now)).difference(&found),
            self.now.difference(&found),
        );
        *self.change() = found;
        true
    }
}
