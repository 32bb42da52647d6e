//! Seeded test data.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use twox_hash::XxHash3_64;

use super::{KIB, MIB, Run, shell};

/// Bytes that don't compress.
pub fn noise(seed: u64, len_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; len_bytes];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Bytes that do.
pub fn prose(seed: u64, len_bytes: usize) -> Vec<u8> {
    const WORDS: [&str; 6] = [
        "drive ", "group ", "column ", "block ", "symbol ", "frame\n",
    ];
    let mut rng = fastrand::Rng::with_seed(seed);
    let words = std::iter::repeat_with(|| WORDS[rng.usize(..WORDS.len())]);
    words.flat_map(str::bytes).take(len_bytes).collect()
}

/// A file of noise, of any size, that depends only on its name.
pub fn write_noise(path: &Path, len_mib: usize) {
    let seed = XxHash3_64::oneshot(path.file_name().unwrap().as_encoded_bytes());
    let mut file = File::create(path).unwrap();
    for mib in 0..len_mib as u64 {
        file.write_all(&noise(seed ^ mib, MIB)).unwrap();
    }
}

/// About 7 MiB, with every kind of file and of metadata. Contents depend on `root`.
pub fn write_sample_tree(root: &Path) {
    let seed = XxHash3_64::oneshot(root.file_name().unwrap().as_encoded_bytes());
    fs::create_dir_all(root.join("small/deep")).unwrap();
    fs::write(root.join("noise"), noise(seed, 5 * MIB + 1)).unwrap();
    fs::write(root.join("prose"), prose(seed, MIB - 1)).unwrap();
    for n in 0..24 {
        let (name, len_bytes) = (format!("small/{n}"), n * n * n * 7 + 1);
        let make = if n % 2 == 0 { noise } else { prose };
        fs::write(root.join(name), make(seed ^ n as u64, len_bytes)).unwrap();
    }
    fs::write(root.join("linked"), noise(!seed, 128 * KIB)).unwrap();
    let script = "
        touch empty
        ln linked link
        ln linked small/deep/link
        ln -s ../nowhere symlink
        mkfifo fifo
        mknod device c 1 3
        echo middle | dd of=sparse bs=1M seek=2 status=none
        truncate -s 4M sparse
        chown -h 1234:5678 small/1 symlink
        chmod 4751 small/1
        chmod 3777 small/deep
        setfattr -n user.colour -v blue prose small
        setfacl -m u:1234:rw small/2
        setfacl -d -m g:5678:rx small/deep
        touch -h -d '2001-02-03 04:05:06.123456789' noise symlink small";
    shell(root, script).succeeds();
}
