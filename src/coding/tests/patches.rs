//! With its patch, a block that has lost a column survives any two more losses.

use super::*;

fn with_patch(plain: Scheme, lost: usize) -> (Scheme, Vec<u8>) {
    let (scheme, mut block) = (plain.with_patch(lost).unwrap(), encoded(plain, 3));
    block.resize(scheme.symbols() * 3, 0);
    encode_patch(scheme, &mut block);
    (scheme, block)
}

/// Whether every symbol comes back, the patch too, whichever two more drives go. The patch is on
/// the drive of column `home`, which is a drive of its own if that is the patch's column.
fn survives(scheme: Scheme, block: &[u8], home: usize) -> bool {
    let all: Vec<usize> = (0..scheme.symbols()).collect();
    losses(scheme.width().max(home + 1)).all(|more| {
        let gone = more | 1 << scheme.patched().unwrap() | (more >> home & 1) << scheme.width();
        recover(scheme, block, &all_but(gone), &all).is_some()
    })
}

#[test]
fn patch_on_another_drive_serves_at_every_width() {
    for (mode, code) in KINDS {
        let widest = if code == Code::Rdp { 12 } else { 31 };
        for width in 3..=widest {
            for lost in 0..width {
                let (scheme, block) = with_patch(scheme(mode, code, width), lost);
                assert!(survives(scheme, &block, width), "{scheme:?}");
            }
        }
    }
}

#[test]
fn patch_may_share_a_drive_with_exactly_those_columns_where_it_serves() {
    for mode in Mode::ALL {
        for width in (4..=12).chain([16]) {
            for lost in 0..width {
                let (scheme, block) = with_patch(scheme(mode, Code::Rs, width), lost);
                for home in 0..width {
                    if home != lost {
                        let serves = survives(scheme, &block, home);
                        assert_eq!(scheme.patch_may_join(home), serves, "{scheme:?} on {home}");
                    }
                }
                assert!(!scheme.patch_may_join(lost));
            }
        }
    }
}

#[test]
fn each_symbol_alone_can_be_had_and_no_plan_is_wrong_after_any_losses() {
    for (mode, code) in KINDS {
        for width in 3..=7 {
            let (scheme, block) = with_patch(scheme(mode, code, width), 1);
            for gone in 0..1_u32 << scheme.columns() {
                for symbol in 0..scheme.symbols() {
                    let plan = recover(scheme, &block, &all_but(gone), &[symbol]);
                    assert!(plan.is_some() || (gone & !2).count_ones() > 2, "{scheme:?}");
                }
            }
        }
    }
}

#[test]
fn patches_have_the_bytes_of_the_format() {
    let patch = |mode: Mode| {
        let mut block = [0x01, 0x83, 0x10, 0x20, 0x40, 0xf2, 0];
        encode_patch(scheme(mode, Code::Rs, 6).with_patch(1).unwrap(), &mut block);
        block[6]
    };
    assert_eq!(patch(Mode::L), 0xf2 ^ 0x01 ^ 0x83);
    assert_eq!(patch(Mode::M), 0x01 ^ 0x1b);
}

#[test]
fn turns_round_the_ring_use_every_column_alike_and_read_no_more() {
    for mode in [Mode::L, Mode::M] {
        for width in 4..=12 {
            let scheme = scheme(mode, Code::Rs, width);
            let (block, data) = (encoded(scheme, 3), Vec::from_iter(0..scheme.data_symbols()));
            let mut uses = vec![0; width];
            for turn in 0..width as u64 {
                let share = share_of_ring(scheme, turn);
                let reach = |cell: Cell| {
                    Some([Reach::Busy, Reach::Ready][(share >> cell.column & 1) as usize])
                };
                let plan = recover(scheme, &block, &reach, &data).unwrap();
                assert_eq!(plan.reads.len(), data.len());
                assert!(plan.reads.iter().all(|cell| share >> cell.column & 1 == 1));
                (0..width).for_each(|column| uses[column] += share >> column & 1);
            }
            assert_eq!(uses, vec![width.div_ceil(scheme.rows()) as u32; width]);
        }
    }
}
