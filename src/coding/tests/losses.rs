//! Whichever columns go, within the redundancy, every symbol comes back.

use super::*;

fn survives_every_loss(mode: Mode, code: Code, widths: impl Iterator<Item = usize>) {
    for width in widths {
        let scheme = scheme(mode, code, width);
        let block = encoded(scheme, 3);
        for lost in losses(width) {
            let plan = recover(scheme, &block, &all_but(lost), &scheme.symbols_in(lost));
            assert!(plan.is_some(), "{scheme:?} without {lost:b}");
        }
    }
}

#[test]
fn l_m_and_reed_solomon_survive_every_single_and_double_loss() {
    for mode in Mode::ALL {
        survives_every_loss(mode, Code::Rs, WIDTHS);
    }
}

#[test]
fn rdp_survives_every_single_and_double_loss() {
    survives_every_loss(Mode::H, Code::Rdp, WIDTHS);
}

#[test]
fn degraded_reads_give_the_whole_payload_and_each_symbol_alone() {
    for (mode, code) in KINDS {
        for width in 3..=9 {
            let scheme = scheme(mode, code, width);
            let block = encoded(scheme, 65);
            let data: Vec<_> = (0..scheme.data_symbols()).collect();
            for lost in losses(width) {
                let whole = recover(scheme, &block, &all_but(lost), &data).unwrap();
                assert_eq!(whole.reads.len(), data.len(), "{scheme:?} {lost:b}");
                for symbol in scheme.symbols_in(lost) {
                    assert!(recover(scheme, &block, &all_but(lost), &[symbol]).is_some());
                }
            }
        }
    }
}

#[test]
fn each_redundancy_survives_every_loss_of_so_many_columns_and_not_one_more() {
    for scheme in all_schemes(16) {
        let (block, most) = (encoded(scheme, 3), scheme.redundancy().losses());
        let (all, data) = (
            Vec::from_iter(0..scheme.symbols()),
            Vec::from_iter(0..scheme.data_symbols()),
        );
        for lost in losses_of(most, scheme.width()) {
            for wanted in [&all, &data, &scheme.symbols_in(lost)] {
                assert!(
                    recover(scheme, &block, &all_but(lost), wanted).is_some(),
                    "{scheme:?} without {lost:b}"
                );
            }
        }
        assert!(
            recover(scheme, &block, &all_but((2 << most) - 1), &data).is_none(),
            "{scheme:?}"
        );
    }
}
