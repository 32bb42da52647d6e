//! Frames round-trip, compress what they should, and survive any stored bytes.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::random_bytes;
use crate::coding::frame::{BadFrame, Frame, MAX_FRAME_BYTES, pack};
use crate::coding::{Codec, Compression};

fn packed(raw: &[u8]) -> (Frame, Vec<u8>) {
    packed_with(Compression::Lz4, raw)
}

fn compressions() -> impl Strategy<Value = Compression> {
    prop_oneof![
        Just(Compression::Off),
        Just(Compression::Lz4),
        (1..6u8).prop_map(|level| Compression::Zstd { level })
    ]
}

fn packed_with(compression: Compression, raw: &[u8]) -> (Frame, Vec<u8>) {
    let mut out = vec![0xee; raw.len()];
    let frame = pack(compression, raw, &mut out);
    let rest = out.split_off(frame.stored_bytes as usize);
    assert!(
        rest.iter().all(|&byte| byte == 0xee),
        "wrote past the frame"
    );
    (frame, out)
}

/// Runs of noise, each repeating with its own period.
fn contents() -> impl Strategy<Value = Vec<u8>> {
    let len_bytes = prop_oneof![0..40usize, 0..50_000usize];
    let run = (any::<u64>(), 0..17u32, len_bytes).prop_map(|(seed, log_period, len_bytes)| {
        let period = random_bytes(seed, 1usize << log_period);
        period.into_iter().cycle().take(len_bytes)
    });
    prop::collection::vec(run, 0..6)
        .prop_map(|runs| runs.into_iter().flatten().take(MAX_FRAME_BYTES).collect())
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn frames_round_trip_and_never_grow(how in compressions(), raw in contents()) {
        let (frame, stored) = packed_with(how, &raw);
        prop_assert!(frame.matches(&stored));
        prop_assert_eq!(frame.is_raw(), stored == raw);
        let mut out = vec![0; raw.len()];
        prop_assert_eq!(frame.unpack(how.codec(), &stored, &mut out), Ok(()));
        prop_assert!(out == raw);
    }

    #[test]
    fn damage_fails_the_checksum_and_never_panics(how in compressions(), raw in contents(), at: usize, flip in 1..=255u8) {
        let (frame, mut stored) = packed_with(how, &raw);
        prop_assume!(!stored.is_empty());
        let (at, mut out) = (at % stored.len(), vec![0; raw.len()]);
        prop_assert!(!frame.matches(&stored[..at]));
        prop_assert_eq!(frame.unpack(how.codec(), &stored[..at], &mut out), Err(BadFrame));
        stored[at] ^= flip;
        prop_assert!(!frame.matches(&stored));
        let _either_way = frame.unpack(how.codec(), &stored, &mut out);
    }

    #[test]
    fn a_wrong_recorded_length_is_an_error(how in compressions(), raw in contents(), longer: bool) {
        let (mut frame, stored) = packed_with(how, &raw);
        prop_assume!(stored.len() + 1 < raw.len());
        frame.raw_bytes = if longer { frame.raw_bytes + 1 } else { frame.raw_bytes - 1 };
        prop_assert!(!frame.matches(&stored));
        let mut out = vec![0; frame.raw_bytes as usize];
        prop_assert_eq!(frame.unpack(how.codec(), &stored, &mut out), Err(BadFrame));
    }
}

#[test]
fn noise_is_stored_raw() {
    for len_bytes in [0, 1, 100, 4096, MAX_FRAME_BYTES] {
        assert!(packed(&random_bytes(1, len_bytes)).0.is_raw());
    }
}

#[test]
fn a_compressible_part_is_found_wherever_it_lies_among_noise() {
    let text = b"the quick brown fox jumps over the lazy dog; ".repeat(400);
    for start in (0..=MAX_FRAME_BYTES - text.len()).step_by(7001) {
        let mut raw = random_bytes(2, MAX_FRAME_BYTES);
        raw[start..][..text.len()].copy_from_slice(&text);
        assert!(packed(&raw).1.len() < raw.len() - text.len() / 2, "{start}");
    }
}

#[test]
fn repeated_noise_is_compressed() {
    for period in [100, 1000, 4096, 10_000, 16_384] {
        let raw = random_bytes(3, period).repeat(MAX_FRAME_BYTES / period);
        assert!(packed(&raw).1.len() < raw.len() / 2, "period {period}");
    }
}

#[test]
fn records_that_are_part_noise_and_part_padding_are_compressed() {
    for record_bytes in [64, 128, 256, 512, 1024, 2048, 4096, 8192, 65_536] {
        let mut raw = random_bytes(4, MAX_FRAME_BYTES);
        for record in raw.chunks_mut(record_bytes) {
            record[record_bytes / 4..record_bytes / 2].fill(0);
        }
        assert!(!packed(&raw).0.is_raw(), "records of {record_bytes}");
    }
}

#[test]
fn a_zstd_frame_that_holds_more_than_its_recorded_length_is_refused() {
    let stored = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
    let frame = Frame {
        raw_bytes: MAX_FRAME_BYTES as u32,
        stored_bytes: stored.len() as u32,
        checksum: 0,
    };
    let mut out = vec![0; MAX_FRAME_BYTES];
    assert_eq!(frame.unpack(Codec::Zstd, &stored, &mut out), Err(BadFrame));
}

#[test]
fn a_compression_reads_back_from_its_name() {
    for name in ["off", "lz4", "zstd", "zstd:1", "zstd:22"] {
        assert_eq!(name.parse::<Compression>().unwrap().to_string(), name);
    }
    assert_eq!(" ZSTD:3".parse(), Ok(Compression::Zstd { level: 3 }));
    for bad in [
        "", "gzip", "lz4:1", "zstd:", "zstd:0", "zstd:23", "zstd:-1", "zstd:1.5",
    ] {
        assert!(bad.parse::<Compression>().is_err(), "{bad}");
    }
}
