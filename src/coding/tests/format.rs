//! What is fixed on disk: placement, sizes, parity bytes, checksums and names.

use reed_solomon_erasure::galois_8::ReedSolomon;

use super::*;

/// Encodes the data symbols 1, 2, 3, ... times 37, one byte each.
fn parity_of_ramp(scheme: Scheme) -> Vec<u8> {
    let mut block: Vec<_> = (1..=scheme.symbols()).map(|n| (n * 37) as u8).collect();
    encode(scheme, &mut block);
    block.split_off(scheme.data_symbols())
}

#[test]
fn parity_matches_the_golden_vectors() {
    let parity = |mode, code, width| parity_of_ramp(scheme(mode, code, width));
    assert_eq!(parity(Mode::M, Code::Rs, 6), [45]);
    assert_eq!(parity(Mode::H, Code::Rs, 4), [251, 148]);
    assert_eq!(parity(Mode::H, Code::Rs, 6), [4, 52]);
    assert_eq!(parity(Mode::H, Code::Rs, 8), [137, 122]);
    assert_eq!(parity(Mode::H, Code::Rs, 32), [15, 52]);
    assert_eq!(parity(Mode::H, Code::Rdp, 3), [37, 74, 37, 74]);
    assert_eq!(
        parity(Mode::H, Code::Rdp, 5),
        [209, 230, 251, 0, 108, 203, 34, 161]
    );
    assert_eq!(
        parity(Mode::H, Code::Rdp, 6),
        [48, 224, 208, 80, 60, 176, 15, 70]
    );
}

#[test]
fn checksums_are_seeded_xxh3() {
    assert_eq!(checksum(0, b""), 0x2d06_8005_38d3_94c2);
    assert_eq!(checksum(7, b"mendfs"), 0x81b4_7757_e1d6_26de);
    assert_eq!(checksum(7, &[0x5a; 5000]), 0xa625_6900_52c0_d77f);
}

#[test]
fn mode_h_equals_reed_solomon_erasure_at_every_width() {
    let has_parity = |it: &Scheme| it.mode() == Mode::H && it.parities() > 0;
    for scheme in all_schemes(32).filter(has_parity) {
        let oracle = ReedSolomon::new(scheme.data_symbols(), scheme.parities()).unwrap();
        for stride in [1, 63, 64, 1000, 4096] {
            let block = encoded(scheme, stride);
            let in_column =
                |column| &block[scheme.symbol_at(Cell { column, row: 0 }) * stride..][..stride];
            let columns = Vec::from_iter((0..scheme.width()).map(in_column));
            assert!(oracle.verify(&columns).unwrap(), "{scheme:?}");
        }
    }
}

#[test]
fn the_other_redundancies_match_their_golden_vectors() {
    let parity = |mode, losses: usize, width| {
        parity_of_ramp(Scheme::new(mode, Code::Rs, Redundancy::ALL[losses], width).unwrap())
    };
    assert_eq!(parity(Mode::H, 1, 3), [251]);
    assert_eq!(parity(Mode::H, 1, 5), [4]);
    assert_eq!(parity(Mode::H, 3, 7)[..2], [4, 52]);
    assert_eq!(parity(Mode::H, 3, 9)[..2], [137, 122]);
    assert_eq!(parity(Mode::M, 3, 6), [4, 52]);
    assert_eq!(parity(Mode::M, 3, 8), [137, 122]);
    assert_eq!(parity(Mode::H, 0, 4), [0; 0]);
}

#[test]
fn encoding_keeps_the_data_and_ignores_old_parity() {
    for (mode, code) in KINDS {
        let (scheme, stride) = (scheme(mode, code, 7), 20_001);
        let data = random_bytes(1, scheme.data_symbols() * stride);
        let [over_zeros, over_ones] = [0, 0xff].map(|filler| {
            let mut block = data.clone();
            block.resize(scheme.symbols() * stride, filler);
            encode(scheme, &mut block);
            block
        });
        assert!(over_zeros == over_ones && over_zeros.starts_with(&data));
        let lost = scheme.symbols_in(0b11);
        assert!(recover(scheme, &over_ones, &all_but(0b11), &lost).is_some());
        encode(scheme, &mut []);
    }
}

#[test]
fn columns_hold_ascending_runs_of_symbols() {
    let held = |mode, code, column| -> Vec<_> {
        let scheme = scheme(mode, code, 6);
        let symbol = |row| scheme.symbol_at(Cell { column, row });
        (0..scheme.rows()).map(symbol).collect()
    };
    assert_eq!(held(Mode::L, Code::Rs, 0), [4, 5, 0]);
    assert_eq!(held(Mode::L, Code::Rs, 3), [1, 2, 3]);
    assert_eq!(held(Mode::M, Code::Rdp, 0), [5, 0]);
    assert_eq!(held(Mode::H, Code::Rs, 4), [4]);
    assert_eq!(held(Mode::H, Code::Rdp, 1), [4, 5, 6, 7]);
    let l = scheme(Mode::L, Code::Rs, 6);
    assert_eq!(l.symbols_in(0b11), [0, 1, 4, 5]);
}

#[test]
fn only_widths_from_3_to_32_exist() {
    for width in [0, 1, 2, 33, 259, usize::MAX] {
        assert_eq!(
            Scheme::new(Mode::H, Code::Rdp, Redundancy::TWO, width),
            None
        );
    }
    let rows = [3, 4, 5, 6, 7, 8, 9, 30, 31, 32].map(|w| scheme(Mode::H, Code::Rdp, w).rows());
    assert_eq!(rows, [2, 2, 4, 4, 6, 6, 10, 28, 30, 30]);
}

#[test]
fn symbols_are_padded_to_cache_lines_and_large_ones_to_pages() {
    let h = scheme(Mode::H, Code::Rs, 6);
    let payloads = [0, 1, 257, (512 << 10) - 256, (512 << 10) + 1];
    let padded = [0, 64, 128, (128 << 10) - 64, 132 << 10];
    assert_eq!(payloads.map(|bytes| h.symbol_bytes(bytes)), padded);
    assert_eq!(h.column_bytes(1), 4096);
}

#[test]
fn max_payload_is_the_last_that_fits() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (mode, code) in KINDS {
        for scheme in WIDTHS.map(|width| scheme(mode, code, width)) {
            let threshold = scheme.rows() as u64 * (128 << 10);
            let edges = [0, 4095, 4096, threshold - 1, threshold, threshold + 4096];
            let random = [(); 50].map(|()| rng.u64(..5 << 20));
            for stripe in edges.into_iter().chain(random) {
                let payload = scheme.max_payload(stripe);
                assert!(scheme.column_bytes(payload) <= stripe);
                assert!(scheme.column_bytes(rng.usize(..=payload)) <= stripe);
                assert!(scheme.column_bytes(payload + 1) > stripe);
            }
            assert!(scheme.max_payload(u64::MAX) > 1 << 30);
        }
    }
}

#[test]
fn names_parse_in_any_case_and_serialise_in_lower_case() {
    assert_eq!(("m".parse(), "H".parse()), (Ok(Mode::M), Ok(Mode::H)));
    assert_eq!("RdP".parse(), Ok(Code::Rdp));
    assert_eq!(format!("{} {}", Mode::L, Code::Rs), "L rs");
    let json = serde_json::to_string(&(Mode::L, Code::Rdp)).unwrap();
    assert_eq!(json, r#"["l","rdp"]"#);
    let error = "x\n".parse::<Mode>().unwrap_err().to_string();
    assert_eq!(error, r#""x\n" is not a mode: use l, m or h"#);
}
