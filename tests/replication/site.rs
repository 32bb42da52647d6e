//! One machine with its pool, and a view of a tree that owes nothing to the code of replication.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use mendfs::coding::{Compression, Redundancy};
use mendfs::error::Result;
use mendfs::fs::{Fs, NewInode, Seek};
use mendfs::ids::{Ino, SnapshotUid};
use mendfs::layout::policy::Policy;
use mendfs::meta::{BlockCondition, Inode, Limit, Snapshot};
use mendfs::pool::{Access, CreateOptions, Pool};
use mendfs::replica::{self, End, Options, Packer, Record, Replicated, Session, Unpacker};
use mendfs::seal::Cipher;
use mendfs::upkeep;
use rustix::fs::FileType;

use crate::rig::Rig;
use crate::secrets::first_keys;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub inode: Inode,
    /// Its place in its directory's listing.
    cookie: u64,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// Each stretch between two holes, with its offset.
    pub data: Vec<(u64, Bytes)>,
}

/// All that programs can see of a tree, by path.
#[derive(Clone, Debug, PartialEq)]
pub struct View(pub BTreeMap<String, Node>);

fn read_node(fs: &Fs, ino: Ino, cookie: u64) -> Result<Node> {
    let found = fs.getattr(ino)?;
    let mut inode = Inode {
        parent: Ino(0),
        ..found.emptied()
    };
    // The subdirectories of a dataset without snapshots stay behind.
    if found.is_directory() && found.treatment.skips_snapshots {
        inode.nlink = 2;
    }
    let (mut data, mut offset) = (Vec::new(), 0);
    while found.kind() == FileType::RegularFile
        && let Some(start) = fs.seek(ino, offset, Seek::Data)?
    {
        offset = fs.seek(ino, start, Seek::Hole)?.unwrap();
        data.push((start, fs.read(ino, start, (offset - start) as usize)?));
    }
    let xattr = |name: Vec<u8>| Ok((name.clone(), fs.getxattr(ino, &name)?));
    let xattrs = fs
        .listxattr(ino)?
        .into_iter()
        .map(xattr)
        .collect::<Result<_>>()?;
    Ok(Node {
        inode,
        cookie,
        xattrs,
        data,
    })
}

impl View {
    pub fn read(fs: &Fs) -> Result<View> {
        let mut nodes = BTreeMap::from([(String::new(), read_node(fs, Ino::ROOT, 0)?)]);
        let mut left = vec![(String::new(), Ino::ROOT)];
        while let Some((above, directory)) = left.pop() {
            for entry in fs.read_dir(directory, 0, 1 << 14)?.into_iter().skip(2) {
                let path = format!("{above}/{}", entry.name.escape_ascii());
                let twin = nodes.insert(path.clone(), read_node(fs, entry.ino, entry.cookie)?);
                assert!(twin.is_none(), "{path} is listed twice");
                left.extend((entry.kind == FileType::Directory).then_some((path, entry.ino)));
            }
        }
        Ok(View(nodes))
    }

    #[track_caller]
    pub fn assert_is(&self, wanted: &View) {
        assert_eq!(
            Vec::from_iter(self.0.keys()),
            Vec::from_iter(wanted.0.keys())
        );
        for ((path, found), wanted) in self.0.iter().zip(wanted.0.values()) {
            let rows = |node: &Node| (node.inode.clone(), node.cookie, node.xattrs.clone());
            assert_eq!(rows(found), rows(wanted), "{path}");
            let map =
                |node: &Node| Vec::from_iter(node.data.iter().map(|(at, it)| (*at, it.len())));
            assert_eq!(map(found), map(wanted), "the holes of {path}");
            assert!(found.data == wanted.data, "the bytes of {path}");
        }
    }
}

pub struct Site {
    pub rig: Rig,
    pub fs: Fs,
}

impl Site {
    pub fn create(
        seed: u64,
        drives: usize,
        mut options: CreateOptions,
        is_encrypted: bool,
    ) -> Site {
        options.keys = is_encrypted.then(|| first_keys(Cipher::native(), false));
        let mut rig = Rig::create(seed, drives, 0, &options);
        let fs = rig.mount().unwrap();
        Site { rig, fs }
    }

    /// So many drives of a size, and otherwise as `mendfs create` makes it.
    pub fn plain(seed: u64, drives: usize, capacity_bytes: u64) -> Site {
        let options = CreateOptions {
            name: format!("pool{seed}").parse().ok(),
            capacities: vec![capacity_bytes],
            ..CreateOptions::default()
        };
        Site::create(seed, drives, options, false)
    }

    pub fn random(rng: &mut Rng, is_encrypted: bool) -> Site {
        let level = rng.usize(..3);
        let options = CreateOptions {
            redundancy: Some(Redundancy::ALL[level]),
            capacities: vec![rng.choice([8 << 20, 16 << 20, 64 << 20]).unwrap()],
            compression: rng
                .choice([
                    Compression::Off,
                    Compression::Lz4,
                    Compression::Zstd { level: 1 },
                ])
                .unwrap(),
            policy: rng
                .choice([Policy::Adaptive, Policy::L, Policy::H])
                .unwrap(),
            ..CreateOptions::default()
        };
        Site::create(rng.u64(..), level + rng.usize(1..3), options, is_encrypted)
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.fs.pool()
    }

    pub fn session(&self) -> Session<'_> {
        Session::new(self.pool(), None, &())
    }

    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.pool()
            .view(|state| state.snapshots().iter().cloned().collect())
    }

    pub fn names(&self) -> Vec<String> {
        Vec::from_iter(
            self.snapshots()
                .iter()
                .map(|it| it.name.escape_ascii().to_string()),
        )
    }

    pub fn uid(&self, snapshot: &Snapshot) -> SnapshotUid {
        snapshot.uid_in(self.pool().id())
    }

    pub fn view_of(&self, snapshot: &Snapshot) -> Result<View> {
        View::read(&Fs::of_snapshot(self.pool(), snapshot.id))
    }

    pub fn newest(&self) -> View {
        self.view_of(self.snapshots().last().unwrap()).unwrap()
    }

    pub fn snapshot(&self, name: &str) {
        upkeep::create_snapshot(self.pool(), Some(name.as_bytes())).unwrap();
    }

    pub fn make(&self, parent: Ino, name: &str, new: &NewInode<'_>) -> Ino {
        let ino = self.fs.create(parent, name.as_bytes(), new).unwrap().ino;
        self.fs.forget(ino, 1).unwrap();
        ino
    }

    /// Makes a file in the root.
    pub fn store(&self, name: &str, bytes: &[u8]) -> Ino {
        let ino = self.make(Ino::ROOT, name, &NewInode::file(0o644));
        assert_eq!(self.fs.write(ino, 0, bytes).unwrap(), bytes.len());
        ino
    }

    pub fn compact(&self, rng: &mut Rng) -> Result<()> {
        let blocks = self
            .pool()
            .view(|state| state.db().blocks_after(Default::default(), Limit::new(12)))?;
        for block in blocks
            .iter()
            .filter(|it| it.condition != BlockCondition::Lost)
        {
            self.pool()
                .mover()
                .compact(block.id, if rng.bool() { &blocks } else { &[] })?;
        }
        Ok(())
    }

    pub fn crash(&mut self) {
        self.rig.cut_power(None);
        self.fs = self.rig.mount().unwrap();
    }

    pub fn remount(&mut self) {
        self.pool().close().unwrap();
        self.fs = self.rig.mount().unwrap();
    }

    /// Closes the pool for a check, and opens it again.
    #[track_caller]
    pub fn assert_sound(&mut self) {
        assert_eq!(self.lost_files(), [""; 0]);
    }

    /// What `fsck` finds. It must find nothing wrong with the metadata.
    pub fn lost_files(&mut self) -> Vec<std::ffi::OsString> {
        self.pool().close().unwrap();
        let report = self.rig.fsck().unwrap();
        assert_eq!(report.metadata_problems, [""; 0]);
        self.fs = Fs::new(self.rig.open(Access::Write).unwrap()).unwrap();
        report.lost_files
    }

    pub fn replicate_with(&self, replica: &Site, options: Options) -> Result<Replicated> {
        replica::replicate(&mut self.session(), &mut replica.session(), options, &())
    }

    pub fn replicate(&self, replica: &Site) -> Result<Replicated> {
        self.replicate_with(replica, Options::default())
    }

    /// The records of one step.
    pub fn records(&self, name: &str, base: Option<&str>) -> Vec<Record> {
        let (mut unpacker, mut records) = (Unpacker::default(), Vec::new());
        let take = |packet: Vec<u8>| {
            unpacker.push(&packet)?;
            records.extend(std::iter::from_fn(|| unpacker.pop().unwrap()));
            Ok(())
        };
        replica::send(
            &mut self.session(),
            (name.as_ref(), base.map(AsRef::as_ref)),
            take,
            &(),
        )
        .unwrap();
        records
    }

    /// Receives what a packer holds, with valid sums.
    pub fn receive_packed(&self, mut packer: Packer) -> Result<Replicated> {
        replica::receive(
            &mut self.session() as &mut dyn End,
            || Ok(packer.pack(4096)),
            &(),
        )
    }

    pub fn receive(&self, records: &[Record]) -> Result<Replicated> {
        let mut packer = Packer::default();
        records.iter().for_each(|record| packer.push(record));
        self.receive_packed(packer)
    }
}
