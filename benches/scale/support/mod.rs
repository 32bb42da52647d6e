//! What the parts of the benchmark share: large drives, data, and a pool's files.

pub mod drive;

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use mendfs::drive::Drive;
use mendfs::ids::Ino;
use mendfs::meta::Inode;
use mendfs::pool::{Need, Pool, Tree};
use rustix::fs::FileType;

pub use drive::{Model, Modelled};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub const DRIVES: usize = 6;
pub const CHUNK_BYTES: usize = 1 << 20;

/// Nothing is read or made until the drives are used.
pub fn drives_in(root: &Path, model: Model) -> Vec<Arc<Modelled>> {
    (0..DRIVES)
        .map(|index| Modelled::at(&root.join(format!("d{index}")), index as u64, model))
        .collect()
}

pub fn as_drives(drives: &[Arc<Modelled>]) -> Vec<Arc<dyn Drive>> {
    drives.iter().map(|drive| drive.clone() as _).collect()
}

/// Data that doesn't compress, and costs nothing to produce.
pub struct Noise(Bytes);

impl Noise {
    pub fn new() -> Noise {
        let mut bytes = vec![0; 16 * CHUNK_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        Noise(bytes.into())
    }

    /// Each chunk starts at a different place in the same bytes.
    pub fn chunk(&self, index: u64) -> Bytes {
        let start = index as usize * 1_000_003 % (self.0.len() - CHUNK_BYTES);
        self.0.slice(start..start + CHUNK_BYTES)
    }
}

/// Adds a file of this size to the root, with no contents yet.
pub fn add_file(tree: &mut Tree<'_>, size_bytes: u64) -> mendfs::error::Result<Ino> {
    let ino = tree.new_ino();
    let inode = Inode {
        ino,
        mode: FileType::RegularFile.as_raw_mode() | 0o644,
        nlink: 1,
        size_bytes,
        allocated_bytes: size_bytes,
        parent: Ino::ROOT,
        ..Inode::default()
    };
    tree.put(&inode)?;
    tree.attach(Ino::ROOT, format!("file-{}", ino.0).as_bytes(), &inode)?;
    Ok(ino)
}

/// Writes a new file, and returns once it is durable.
pub fn write_file(pool: &Arc<Pool>, noise: &Noise, chunks: u64) -> Result<Ino> {
    let ino = pool.update(Need::Rows, |tree| {
        add_file(tree, chunks * CHUNK_BYTES as u64)
    })?;
    for index in 0..chunks {
        pool.update(Need::Data(CHUNK_BYTES), |tree| {
            let mut file = Inode {
                ino,
                ..Inode::default()
            };
            tree.write(&mut file, index * CHUNK_BYTES as u64, noise.chunk(index))
        })?;
    }
    pool.commit()?;
    Ok(ino)
}

/// What `work` returns, and the seconds it took.
pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed().as_secs_f64()))
}

pub fn ensure(holds: bool, otherwise: &str) -> Result<()> {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

pub fn print_head() {
    println!("| | s | against, s | ratio |\n|---|---|---|---|");
}

pub fn row(what: &str, [measured, against]: [f64; 2]) {
    let ratio = measured / against;
    println!("| {what} | {measured:.3} | {against:.3} | {ratio:.3} |");
}

/// The medians of each step on each side. The sides take turns, and each round starts with another.
pub fn paired<const STEPS: usize, const SIDES: usize>(
    rounds: u64,
    mut steps: impl FnMut(usize, u64) -> Result<[f64; STEPS]>,
) -> Result<[[f64; SIDES]; STEPS]> {
    let mut all: [Vec<[f64; STEPS]>; SIDES] = std::array::from_fn(|_| Vec::new());
    for round in 0..rounds {
        for side in (0..SIDES).map(|turn| (round as usize + turn) % SIDES) {
            all[side].push(steps(side, round)?);
        }
    }
    Ok(std::array::from_fn(|step| {
        all.each_ref()
            .map(|side| median(side.iter().map(|it| it[step]).collect()))
    }))
}
