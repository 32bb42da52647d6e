//! Encode, rebuild and frame speed on one core: `cargo bench --bench coding`.
//!
//! Contenders take turns on the same buffer, and each turn is timed by the
//! thread's CPU clock. Ratios are medians of the rounds' own ratios. Every coder's
//! output is checked before it is timed. ISA-L joins in if it is installed.
//!
//! Mode-H should be at least 4 times as fast as the portable codec, and take at most
//! 1.1 of ISA-L's time.

mod isal;
mod race;

use std::hint::black_box;

use mendfs::coding::frame::{self, MAX_FRAME_BYTES};
use mendfs::coding::{self, Cell, Code, Compression, Mode, Reach, Redundancy, Scheme};
use reed_solomon_erasure::galois_8::ReedSolomon;

use crate::isal::Isal;
use crate::race::{Contender, race};

const PAYLOAD_BYTES: usize = 4 << 20;
const PAGE_BYTES: usize = 4096;

fn main() {
    let isal = Isal::load();
    println!("kernel: {}", coding::kernel_name());
    if isal.is_none() {
        println!("ISA-L is left out: install libisal2 to compare with it");
    }
    println!("GB/s of payload per core, on 4 MiB blocks; time is relative to the first line");
    for width in [6, 8, 16] {
        let parity = [width - 3, width - 2, width - 1];
        for (job, level, lost) in [
            ("encode", Redundancy::TWO, &parity[1..]),
            ("rebuild one column", Redundancy::TWO, &[1]),
            ("rebuild two columns", Redundancy::TWO, &[1, 2]),
            ("encode three parities", Redundancy::THREE, &parity),
        ] {
            println!("\nwidth {width}, {job}");
            codes(level, width, lost, parity.ends_with(lost), isal.as_ref());
        }
    }
    let tar = std::process::Command::new("tar")
        .args(["--sort=name", "-cC", "/usr", "include"])
        .output();
    let headers = tar.expect("tar runs").stdout;
    // Frames from all over it, so that a round is short.
    let step = headers.len().div_ceil(4 * PAYLOAD_BYTES).max(1);
    let sample: Vec<&[u8]> = headers.chunks(MAX_FRAME_BYTES).step_by(step).collect();
    for name in ["lz4", "zstd:1", "zstd", "zstd:9"] {
        let how: Compression = name.parse().expect("a known name");
        frames("noise", &noise(PAYLOAD_BYTES), how);
        frames("system headers", &sample.concat(), how);
    }
}

fn noise(len_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; len_bytes];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

fn block_bytes(scheme: Scheme) -> usize {
    scheme.symbols() * scheme.symbol_bytes(PAYLOAD_BYTES)
}

fn codes(level: Redundancy, width: usize, lost: &[usize], encode: bool, isal: Option<&Isal>) {
    let scheme = |mode, code| Scheme::new(mode, code, level, width);
    let rs = scheme(Mode::H, Code::Rs).expect("a valid width");
    let mut entries = vec![(rs, ours("H", rs, lost, encode))];
    entries.push((rs, portable(rs, lost, encode)));
    entries.extend(isal.map(|isal| (rs, isal.contender(rs, lost, block_bytes(rs)))));
    for (name, mode) in [("H, RDP", Mode::H), ("M", Mode::M), ("L", Mode::L)] {
        let scheme = scheme(mode, Code::Rdp);
        entries.extend(scheme.map(|scheme| (scheme, ours(name, scheme, lost, encode))));
    }
    let mut buffer = noise(3 * PAYLOAD_BYTES);
    let start = buffer.as_ptr().align_offset(PAGE_BYTES);
    let buffer = &mut buffer[start..];
    for (scheme, contender) in &mut entries {
        check(*scheme, contender, lost, encode, buffer);
    }
    let contenders = entries.into_iter().map(|(_, contender)| contender);
    race(contenders.collect(), buffer, PAYLOAD_BYTES);
}

fn mask(columns: &[usize]) -> u32 {
    columns.iter().map(|column| 1 << column).sum()
}

/// Wipes what the job must compute, and sees that it comes back.
fn check(scheme: Scheme, job: &mut Contender, lost: &[usize], encode: bool, buffer: &mut [u8]) {
    let len_bytes = block_bytes(scheme);
    coding::encode(scheme, &mut buffer[..len_bytes]);
    let expected = buffer[..len_bytes].to_vec();
    let symbols = buffer[..len_bytes].chunks_mut(len_bytes / scheme.symbols());
    for (symbol, bytes) in symbols.enumerate() {
        let gone = scheme.cells_of(symbol).all(|c| lost.contains(&c.column));
        if (encode && symbol >= scheme.data_symbols()) || (!encode && gone) {
            bytes.fill(0);
        }
    }
    (job.run)(buffer);
    assert!(buffer[..len_bytes] == expected, "{} is wrong", job.name);
}

/// A rebuild includes its planning, as it does in a pool.
fn ours(name: &'static str, scheme: Scheme, lost: &[usize], encode: bool) -> Contender<'static> {
    let (len_bytes, lost) = (block_bytes(scheme), mask(lost));
    let reach = move |cell: Cell| (lost >> cell.column & 1 == 0).then_some(Reach::Ready);
    let wanted = scheme.symbols_in(lost);
    let plan = move || coding::plan(scheme, &reach, &wanted).expect("few enough losses");
    let copies_only = if encode {
        scheme.symbols() == scheme.data_symbols()
    } else {
        plan().is_copy()
    };
    let contender = Contender::new(name, move |buffer| {
        if encode {
            coding::encode(scheme, &mut buffer[..len_bytes])
        } else {
            plan().combine(&mut buffer[..len_bytes])
        }
    });
    Contender {
        copies_only,
        ..contender
    }
}

fn portable(scheme: Scheme, lost: &[usize], encode: bool) -> Contender<'_> {
    let codec = ReedSolomon::new(scheme.data_symbols(), scheme.parities()).expect("a valid width");
    Contender::new("H, portable", move |buffer| {
        let symbols = buffer.chunks_mut(scheme.symbol_bytes(PAYLOAD_BYTES));
        let symbols = symbols.take(scheme.width());
        let outcome = if encode {
            codec.encode(symbols.collect::<Vec<_>>())
        } else {
            let present = (0..).map(|column| !lost.contains(&column));
            codec.reconstruct(&mut symbols.zip(present).collect::<Vec<_>>())
        };
        outcome.expect("a well-formed block");
    })
}

fn frames(name: &str, bytes: &[u8], how: Compression) {
    let raws = || bytes.chunks(MAX_FRAME_BYTES);
    let pack = |raw: &[u8]| {
        let mut stored = vec![0; raw.len()];
        let frame = frame::pack(how, raw, &mut stored);
        stored.truncate(frame.stored_bytes as usize);
        (frame, stored)
    };
    let packed: Vec<_> = raws().map(pack).collect();
    let stored_bytes: usize = packed.iter().map(|(_, stored)| stored.len()).sum();
    let share = stored_bytes as f64 / bytes.len() as f64;
    println!("\nframes of {name} under {how}, stored in {share:.3} of their size");
    let contenders = vec![
        Contender::new("copy and checksum", |out| {
            for (raw, out) in raws().zip(out.chunks_mut(MAX_FRAME_BYTES)) {
                out.copy_from_slice(raw);
                black_box(coding::checksum(0, out));
            }
        }),
        Contender::new("pack", |out| {
            for (raw, out) in raws().zip(out.chunks_mut(MAX_FRAME_BYTES)) {
                black_box(frame::pack(how, raw, out));
            }
        }),
        Contender::new("check and unpack", |out| {
            for ((frame, stored), out) in packed.iter().zip(out.chunks_mut(MAX_FRAME_BYTES)) {
                assert!(frame.matches(stored) && frame.unpack(how.codec(), stored, out).is_ok());
            }
        }),
    ];
    race(contenders, &mut vec![0; bytes.len()], bytes.len());
}
