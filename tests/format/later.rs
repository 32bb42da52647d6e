//! Sample pools with the flags that came after version 2: other redundancies, datasets, each
//! cipher, and replication.

use std::path::Path;
use std::sync::Arc;

use mendfs::coding::{Compression, Redundancy};
use mendfs::drive::{Directory, Drive};
use mendfs::fs::{Allocate, Fs, NewInode};
use mendfs::host::Host;
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::pool::{
    self, Access, CreateOptions, DatasetChange, DatasetCommand, Health, NewKeys, OpenOptions, Pool,
};
use mendfs::replica::{self, Session};
use mendfs::seal::{Cipher, KeyBlock, KeyFile, Keyring, Secret, Slot};
use mendfs::upkeep::{self, RepairOptions};

use crate::copy_of;
use crate::tree::{self, bytes};

#[derive(Clone, Copy)]
pub struct Sample {
    pub name: &'static str,
    drives: usize,
    losses: usize,
    cipher: Option<Cipher>,
}

/// The mirror is the replica of `three`, which has a dataset. Of the encrypted pools, `aes` has a
/// passphrase, and `chacha` was encrypted in place.
pub const SAMPLES: [Sample; 4] = [
    Sample {
        name: "three",
        drives: 5,
        losses: 3,
        cipher: None,
    },
    Sample {
        name: "mirror",
        drives: 2,
        losses: 1,
        cipher: None,
    },
    Sample {
        name: "aes",
        drives: 3,
        losses: 1,
        cipher: Some(Cipher::Aes),
    },
    Sample {
        name: "chacha",
        drives: 1,
        losses: 0,
        cipher: Some(Cipher::Chacha),
    },
];

fn secret() -> Secret {
    Secret::new(vec![0xff; 32])
}

fn passphrase() -> Secret {
    Secret::new("Sésame, ouvre-toi".into())
}

impl Sample {
    fn drives(&self, home: &Path) -> Vec<Arc<dyn Drive>> {
        (1..=self.drives)
            .map(|id| Directory::at(home.join(format!("d{id}"))))
            .collect()
    }

    fn keys(&self, has_data: bool) -> Option<NewKeys> {
        let ring = Keyring::new(self.cipher?, has_data);
        let secrets = [("key", secret()), ("words", passphrase())];
        let slot = |(name, secret): &(&str, Secret)| Slot::new(name, secret, false, &ring).unwrap();
        let slots = Vec::from_iter(secrets[..2 - usize::from(has_data)].iter().map(slot));
        Some(NewKeys::new(
            &KeyBlock::new(1, &ring, &slots).unwrap(),
            &ring,
        ))
    }

    fn create(&self, home: &Path, keys: Option<NewKeys>) -> Fs {
        let options = CreateOptions {
            redundancy: Some(Redundancy::ALL[self.losses]),
            capacities: vec![16 << 20],
            keys,
            ..CreateOptions::default()
        };
        let drives = self.drives(&home.join(self.name));
        pool::create(&drives, &[], &options, &Host::default()).unwrap();
        open(&drives, Access::Write, secret())
    }
}

fn open(drives: &[Arc<dyn Drive>], access: Access, secret: Secret) -> Fs {
    let mut options = OpenOptions::new(access);
    options.host.threads = false;
    options.unlock = Some(Arc::new(move |file: Option<&KeyFile>, _| {
        Ok(file.and_then(|file| file.open(&file.find_slot(&secret)?.1)))
    }));
    Fs::new(Pool::open(drives, &options).unwrap()).unwrap()
}

fn fill(fs: &Fs) {
    tree::write_early(fs);
    tree::write_late(fs);
    upkeep::create_snapshot(fs.pool(), Some(b"tree")).unwrap();
}

pub fn write(home: &Path) {
    let [three, mirror, aes, chacha] = SAMPLES;
    let all = [three, mirror, aes, chacha]
        .map(|it| it.create(home, it.keys(false).filter(|_| it.name == aes.name)));
    let [source, replica, sealed, resealed] = &all;
    [source, sealed, resealed].into_iter().for_each(fill);
    upkeep::put_keys(resealed.pool(), &chacha.keys(true).unwrap()).unwrap();
    upkeep::reseal(resealed.pool(), &()).unwrap();

    let top = source
        .create(Ino::ROOT, b"share", &NewInode::directory(0o755))
        .unwrap()
        .ino;
    let change = DatasetChange {
        quota_bytes: Some([Some(1 << 20)]),
        skips_snapshots: Some(true),
        compression: Some([Some(Compression::Zstd { level: 3 })]),
        policy: Some([Some(Policy::L)]),
    };
    source
        .change_dataset(top, DatasetCommand::Create(change), &())
        .unwrap();
    let file = tree::file(source, top, b"file", &bytes(9, 8192));
    source
        .fallocate(file, 8192, 4096, Allocate::Room { keep_size: true })
        .unwrap();
    let [mut from, mut to] = [source, replica].map(|fs| Session::new(fs.pool(), None, &()));
    replica::replicate(&mut from, &mut to, Default::default(), &()).unwrap();
    drop((from, to));
    all.iter().for_each(|fs| fs.pool().close().unwrap());
}

fn assert_whole(drives: &[Arc<dyn Drive>], sample: Sample, health: Health) {
    let fs = open(drives, Access::Check, secret());
    let id = fs.pool().view(|state| {
        state
            .snapshots()
            .iter()
            .find(|it| it.name == b"tree")
            .unwrap()
            .id
    });
    tree::check(&Fs::of_snapshot(fs.pool(), id), false);
    let (status, report) = (fs.pool().status(), upkeep::fsck(fs.pool(), &()).unwrap());
    assert_eq!((report.health, report.damaged_symbols), (health, 0));
    assert_eq!(
        (
            status.redundancy.losses(),
            status.encryption.map(|it| it.cipher)
        ),
        (sample.losses, sample.cipher)
    );
    let counts = (
        status.peers.len(),
        status
            .datasets
            .first()
            .map(|it| (it.quota_bytes, it.used_bytes)),
    );
    match sample.name {
        "three" => assert_eq!(counts, (1, Some((Some(1 << 20), 14 << 10)))),
        "mirror" => assert_eq!(counts, (1, Some((Some(1 << 20), 1 << 10)))),
        _ => assert_eq!(counts, (0, None)),
    }
    fs.pool().close().unwrap();
}

/// Works on a copy: checks every byte, loses all the drives that it may, and repairs.
pub fn check_and_repair(kept: &Path, sample: Sample) {
    let home = copy_of(&kept.join(sample.name));
    let drives = sample.drives(home.path());
    assert_whole(&drives, sample, Health::Healthy);
    if sample.name == "aes" {
        tree::check(&open(&drives, Access::Read, passphrase()), false);
    }
    let lost = &drives[..sample.losses];
    if !lost.is_empty() {
        lost.iter()
            .for_each(|it| std::fs::remove_dir_all(it.path()).unwrap());
        assert_whole(&drives, sample, Health::Degraded);
        let fs = open(&drives, Access::Repair, secret());
        let options = RepairOptions {
            onto: lost.to_vec(),
            ..RepairOptions::default()
        };
        upkeep::repair(fs.pool(), &options, &())
            .and_then(|_| fs.pool().close())
            .unwrap();
        assert_whole(&drives, sample, Health::Healthy);
    }
}
