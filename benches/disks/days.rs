//! A server's ordinary days: photos, several writers at once, a torrent and a disk image.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;

use crate::Result;
use crate::race::Race;

const MIB: usize = 1 << 20;
const PHOTOS: usize = 300;
const WRITERS: usize = 8;
const SCATTERED_BYTES: usize = 256 * MIB;
const PIECE_BYTES: usize = 512 << 10;
const REST: Duration = Duration::from_secs(60);

fn read_all(paths: &[PathBuf]) -> Result<()> {
    let mut chunk: Vec<u8> = vec![0; 128 << 10];
    for path in paths {
        let mut file = File::open(path)?;
        while file.read(&mut chunk)? > 0 {}
    }
    Ok(())
}

/// Makes writes of these offsets and lengths, with an `fsync` after each `batch` of them.
fn write_at(path: &Path, data: &[u8], writes: &[(usize, usize)], batch: usize) -> Result<()> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)?;
    for writes in writes.chunks(batch) {
        for &(offset, len_bytes) in writes {
            let bytes = &data[offset % (data.len() - len_bytes)..][..len_bytes];
            file.write_all_at(bytes, offset as u64)?;
        }
        file.sync_all()?;
    }
    Ok(())
}

fn pieces(len_bytes: usize) -> Vec<(usize, usize)> {
    (0..len_bytes)
        .step_by(PIECE_BYTES)
        .map(|offset| (offset, PIECE_BYTES))
        .collect()
}

impl Race<'_> {
    fn paths(&self, name: &str, count: usize) -> Vec<PathBuf> {
        (0..count)
            .map(|index| self.mountpoint.join(format!("{name}{index:04}")))
            .collect()
    }

    pub fn ordinary_days(&mut self) -> Result<()> {
        let rng = &mut Rng::with_seed(2);
        let (photos, together) = (self.paths("photo", PHOTOS), self.paths("together", WRITERS));
        let [torrent, image] = ["torrent", "image"].map(|name| self.paths(name, 1));
        self.time_cold("copy photos in", |race| {
            for path in &photos {
                let start = rng.usize(..race.data.len() - 6 * MIB);
                std::fs::write(path, &race.data[start..][..rng.usize(MIB..6 * MIB)])?;
            }
            race.system.sync()
        })?;
        self.time_cold("eight programs write at once", |race| {
            let writes = &pieces(96 * MIB);
            std::thread::scope(|threads| {
                let start =
                    |path| threads.spawn(move || write_at(path, race.data, writes, usize::MAX));
                let writers = Vec::from_iter(together.iter().map(PathBuf::as_path).map(start));
                writers
                    .into_iter()
                    .try_for_each(|it| it.join().map_err(|_| "a thread panicked")?)
            })
        })?;
        let mut writes = pieces(SCATTERED_BYTES);
        write_at(&image[0], self.data, &writes, usize::MAX)?;
        rng.shuffle(&mut writes);
        self.time_cold("a torrent arrives", |race| {
            write_at(&torrent[0], race.data, &writes, usize::MAX)
        })?;
        let page = |_| {
            (
                rng.usize(..SCATTERED_BYTES - MIB) & !4095,
                4096 << rng.u8(..5),
            )
        };
        let writes: Vec<(usize, usize)> = (0..3000).map(page).collect();
        self.time_cold("an image is overwritten", |race| {
            write_at(&image[0], race.data, &writes, 50)
        })?;

        let mut picked: Vec<PathBuf> = rng.choose_multiple(photos.iter().cloned(), PHOTOS / 3);
        rng.shuffle(&mut picked);
        // The last of these first, since in the order of their making they would be read as one.
        let singly = Vec::from_iter(together.iter().rev().cloned());
        let reads: [(&str, &[PathBuf]); 5] = [
            ("read the photos in order", &photos),
            ("read a third of them at random", &picked),
            ("read the eight files", &singly),
            ("read the torrent", &torrent),
            ("read the image", &image),
        ];
        for when in ["", ", after a rest"] {
            if !when.is_empty() {
                self.system.rest(REST)?;
            }
            for (row, paths) in reads {
                self.time_cold(&format!("{row}{when}"), |_| read_all(paths))?;
            }
        }
        let mut all = [photos, together, torrent, image].into_iter().flatten();
        Ok(all.try_for_each(std::fs::remove_file)?)
    }
}
