//! The work that each system does, and what is measured of it.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use rustix::fs::{Advice, fadvise};

use crate::disk::Disk;
use crate::systems::{Mendfs, System};
use crate::{Result, check_not_stopped, run};

const FILES: usize = 4;
const STREAMS: usize = 16;
const CHUNK_BYTES: usize = 1 << 20;
const FSYNCS: usize = 100;

/// What was measured, each with its row's name, in the order of the table.
pub type Figures = Vec<(String, f64)>;

pub struct Race<'a> {
    pub system: Box<dyn System + 'a>,
    pub disks: &'a [Disk],
    pub mountpoint: &'a Path,
    /// The contents of the large files, back to back.
    pub data: &'a [u8],
    pub tree: &'a Path,
    pub figures: Figures,
}

/// Runs `work` on a thread, and `beside` again and again until that ends.
fn alongside(
    work: impl FnOnce() -> Result<()> + Send,
    mut beside: impl FnMut() -> Result<()>,
) -> Result<()> {
    let has_ended = AtomicBool::new(false);
    std::thread::scope(|threads| {
        let worker = threads.spawn(|| (work(), has_ended.store(true, Ordering::Relaxed)).0);
        while !has_ended.load(Ordering::Relaxed) {
            beside()?;
        }
        worker.join().map_err(|_| "a thread panicked")?
    })
}

/// The seconds of one small append, with its `fsync`.
fn append(log: &mut File) -> Result<f64> {
    let (start, mut page) = (Instant::now(), [0; 4096]);
    fastrand::fill(&mut page);
    log.write_all(&page)?;
    log.sync_all()?;
    Ok(start.elapsed().as_secs_f64())
}

impl Race<'_> {
    fn large_files(&self, name: &str, count: usize) -> impl Iterator<Item = (PathBuf, &[u8])> {
        let contents = self.data.chunks(self.data.len() / count).enumerate();
        contents.map(move |(index, bytes)| (self.mountpoint.join(format!("{name}{index}")), bytes))
    }

    fn write(&self, name: &str, count: usize, syncs_each: bool) -> Result<()> {
        for (path, bytes) in self.large_files(name, count) {
            let mut file = File::create_new(path)?;
            bytes
                .chunks(CHUNK_BYTES)
                .try_for_each(|chunk| file.write_all(chunk))?;
            if syncs_each {
                file.sync_all()?;
            }
        }
        Ok(())
    }

    fn remove(&self, name: &str, count: usize) -> Result<()> {
        Ok(self
            .large_files(name, count)
            .try_for_each(|(path, _)| std::fs::remove_file(path))?)
    }

    /// Reads the files with so many readers.
    fn read(&self, name: &str, count: usize, readers: usize) -> Result<()> {
        let files: Vec<(PathBuf, &[u8])> = self.large_files(name, count).collect();
        let read = |files: &[(PathBuf, &[u8])]| -> Result<()> {
            let mut chunk: Vec<u8> = vec![0; CHUNK_BYTES];
            for (path, _) in files {
                let mut file = File::open(path)?;
                while file.read(&mut chunk)? > 0 {}
            }
            Ok(())
        };
        std::thread::scope(|threads| {
            let shares = files.chunks(count / readers);
            let readers: Vec<_> = shares
                .map(|share| threads.spawn(move || read(share)))
                .collect();
            readers
                .into_iter()
                .try_for_each(|reader| reader.join().map_err(|_| "a thread panicked")?)
        })
    }

    fn verify(&self) -> Result<()> {
        for (path, bytes) in self.large_files("large", FILES) {
            if std::fs::read(&path)? != bytes {
                return Err(format!("{} read back wrong", path.display()).into());
            }
        }
        Ok(())
    }

    fn start_cold(&mut self, loses_a_disk: bool) -> Result<()> {
        check_not_stopped()?;
        self.system.unmount()?;
        if loses_a_disk {
            self.system.lose_a_disk()?;
        }
        self.system.forget()?;
        self.system.mount()
    }

    /// Notes the seconds that `work` takes. Returns what the disks read and wrote, for each byte
    /// of the large files.
    fn time(&mut self, row: &str, work: impl FnOnce(&Self) -> Result<()>) -> Result<[f64; 2]> {
        let traffic = || {
            let counts = || self.disks.iter().map(Disk::counts);
            [
                counts().map(|it| it.bytes_read).sum::<u64>(),
                counts().map(|it| it.bytes_written).sum(),
            ]
        };
        let (before, start) = (traffic(), Instant::now());
        work(self)?;
        let (seconds, after) = (start.elapsed().as_secs_f64(), traffic());
        self.figures.push((format!("{row}, s"), seconds));
        Ok([0, 1].map(|way| (after[way] - before[way]) as f64 / self.data.len() as f64))
    }

    pub fn time_cold(&mut self, row: &str, work: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        self.start_cold(false)?;
        self.time(row, work).map(drop)
    }

    fn time_repair(&mut self, row: &str, work: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        let [read, written] = self.time(row, work)?;
        self.figures.push((format!("{row}: read"), read));
        self.figures.push((format!("{row}: written"), written));
        Ok(())
    }

    fn mendfs(&self) -> Result<&Mendfs<'_>> {
        Ok(self.system.as_mendfs().ok_or("only mendfs does that")?)
    }

    fn time_large_files(&mut self) -> Result<()> {
        self.time_cold("write", |race| {
            race.write("large", FILES, false)
                .and_then(|()| race.system.sync())
        })?;
        self.time_cold("read, one stream", |race| race.read("large", FILES, 1))?;
        self.time_cold("read, four streams", |race| {
            race.read("large", FILES, FILES)
        })?;
        self.sync_small_appends()
    }

    pub fn large_files_alone(&mut self) -> Result<()> {
        self.time_large_files().and_then(|()| self.verify())
    }

    /// The limits of a first copy are reading the files here, and writing them there.
    pub fn replicate_to(&mut self, replica: &mut Race<'_>) -> Result<()> {
        replica.time_cold("write to the replica's pool", |race| {
            race.write("large", FILES, false)
                .and_then(|()| race.system.sync())
        })?;
        self.figures.append(&mut replica.figures);
        replica.remove("large", FILES)?;
        self.write("large", FILES, false)?;
        self.time_cold("read from the source", |race| race.read("large", FILES, 1))?;
        replica.start_cold(false)?;
        self.time_cold("replicate", |race| {
            race.mendfs()?.replicate(replica.mountpoint)
        })
    }

    pub fn large_files_and_repair(&mut self) -> Result<()> {
        self.time_large_files()?;
        let copy = self.mountpoint.join("tree");
        self.time_cold("rsync a tree", |race| {
            run!("rsync", "--archive", race.tree, &copy).and_then(|_| race.system.sync())
        })?;
        std::fs::remove_dir_all(copy)?;
        self.time_cold("scrub", |race| race.system.scrub())?;
        self.start_cold(true)?;
        self.time_repair("rebuild, until safe", |race| race.system.rebuild())?;
        if self.system.as_mendfs().is_some() {
            self.repair_in_other_ways()?;
            self.write("stream", STREAMS, false)?;
            self.start_cold(false)?;
            self.read("stream", STREAMS, STREAMS)?;
            let peak_mib = self.mendfs()?.peak_memory_bytes()? >> 20;
            self.figures
                .push(("daemon with 16 streams, MiB".into(), peak_mib as f64));
        }
        self.verify()
    }

    fn sync_small_appends(&mut self) -> Result<()> {
        let path = self.mountpoint.join("log");
        self.time_cold("100 small fsyncs", |_| {
            let mut log = File::create(&path)?;
            (0..FSYNCS).try_for_each(|_| append(&mut log).map(drop))
        })?;
        let mut seconds: Vec<f64> = Vec::new();
        self.time_cold("write beside fsyncs", |race| {
            let mut log = File::create(&path)?;
            alongside(
                || race.write("second", FILES, true),
                || append(&mut log).map(|took| seconds.push(took)),
            )
        })?;
        seconds.sort_by(f64::total_cmp);
        let median = seconds.get(seconds.len() / 2).ok_or("no fsync was made")?;
        self.figures
            .push(("one fsync beside that write, ms".into(), median * 1e3));
        self.remove("second", FILES)
    }

    fn repair_in_other_ways(&mut self) -> Result<()> {
        // Upkeep would do the same once the pool is quiet.
        self.start_cold(false)?;
        self.time_repair("then fill in", |race| race.mendfs()?.rebuild_in_full())?;
        self.start_cold(true)?;
        self.time_repair("rebuild with `--full`", |race| {
            race.mendfs()?.rebuild_in_full()
        })?;
        self.start_cold(true)?;
        self.time("read, one stream, a drive lost", |race| {
            race.read("large", FILES, 1)
        })?;
        self.start_cold(false)?;
        let (mut chunk, mut chunks_read, start) = (vec![0; CHUNK_BYTES], 0_usize, Instant::now());
        self.time("rebuild with `--full` beside a stream", |race| {
            let open = |(path, _): (PathBuf, &[u8])| File::open(path);
            let files = race
                .large_files("large", FILES)
                .map(open)
                .collect::<std::io::Result<Vec<File>>>()?;
            let (mendfs, file_chunks) = (race.mendfs()?, race.data.len() / FILES / CHUNK_BYTES);
            alongside(
                || mendfs.rebuild_in_full(),
                || {
                    let (file, index) = (
                        &files[chunks_read / file_chunks % FILES],
                        chunks_read % file_chunks,
                    );
                    if index == 0 {
                        fadvise(file, 0, None, Advice::DontNeed)?;
                    }
                    chunks_read += 1;
                    Ok(file.read_exact_at(&mut chunk, (index * CHUNK_BYTES) as u64)?)
                },
            )
        })?;
        let rounds = (chunks_read * CHUNK_BYTES) as f64 / self.data.len() as f64;
        self.figures.push((
            "that stream, s".into(),
            start.elapsed().as_secs_f64() / rounds,
        ));
        self.start_cold(true)?;
        self.time_repair("protect, with no spare", |race| race.mendfs()?.protect())?;
        self.mendfs()?.rebuild_in_full()
    }
}

impl Drop for Race<'_> {
    fn drop(&mut self) {
        let _ = self.system.unmount();
    }
}
