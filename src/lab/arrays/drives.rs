//! Drives as sparse scratch files, which count the requests they serve.
//!
//! The files have no names, so nothing is left behind however the run ends. A
//! failed drive's file is closed, and its bytes are really gone.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::Args;
use super::workload::Traffic;
use crate::coding::kernel;
use crate::error::shown;

pub(super) struct Drives {
    files: Vec<Option<File>>,
    pub traffic: Traffic,
}

pub(super) fn scratch_error(dir: &Path, error: &io::Error) -> io::Error {
    let (dir, kind) = (shown(dir), error.kind());
    let advice = "choose another with --scratch-dir";
    io::Error::new(
        kind,
        format!("can't make scratch files in {dir}: {kind}; {advice}"),
    )
}

impl Drives {
    /// The drives start as zeros, which every code here counts as consistent.
    pub fn create(args: &Args) -> io::Result<Drives> {
        let dir = args.scratch();
        let create = |_| {
            let file = tempfile::tempfile_in(&dir)?;
            file.set_len(args.drive_size)?;
            Ok(Some(file))
        };
        let files: io::Result<_> = (0..args.drives).map(create).collect();
        let files = files.map_err(|error| scratch_error(&dir, &error))?;
        Ok(Drives {
            files,
            traffic: Traffic::default(),
        })
    }

    pub fn fail(&mut self, drive: usize) {
        self.files[drive] = None;
    }

    pub fn works(&self, drive: usize) -> bool {
        self.files[drive].is_some()
    }

    fn file(&self, drive: usize) -> io::Result<&File> {
        let failed = || io::Error::other(format!("drive {drive} has failed"));
        self.files[drive].as_ref().ok_or_else(failed)
    }

    pub fn read(&mut self, drive: usize, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.traffic.reads += 1;
        self.traffic.read_bytes += out.len() as u64;
        self.file(drive)?.read_exact_at(out, offset)
    }

    pub fn write(&mut self, drive: usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.traffic.writes += 1;
        self.traffic.written_bytes += bytes.len() as u64;
        self.file(drive)?.write_all_at(bytes, offset)
    }

    /// WriteXOR: one request, in which the drive itself adds `delta` to what it
    /// holds. It still reads the old bytes, but they never cross the network.
    pub fn write_xor(&mut self, drive: usize, offset: u64, delta: &[u8]) -> io::Result<()> {
        let mut old = vec![0; delta.len()];
        self.file(drive)?.read_exact_at(&mut old, offset)?;
        self.write(drive, offset, &xor(&old, delta))
    }
}

pub(super) fn xor(a: &[u8], b: &[u8]) -> Vec<u8> {
    let mut sum = vec![0; a.len()];
    kernel::xor(&[a, b], &mut sum);
    sum
}
