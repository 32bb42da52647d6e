//! With its patch, a block that has lost a column survives as many more losses as its redundancy.

use super::*;

fn with_patch(plain: Scheme, lost: usize) -> (Scheme, Vec<u8>) {
    let (scheme, mut block) = (plain.with_patch(lost).unwrap(), encoded(plain, 3));
    block.resize(scheme.symbols() * 3, 0);
    encode_patch(scheme, &mut block);
    (scheme, block)
}

/// Whether every symbol comes back, the patch too, whichever further drives go. The patch is on
/// the drive of column `home`, which is a drive of its own if that is the patch's column.
fn survives(scheme: Scheme, block: &[u8], home: usize) -> bool {
    let all: Vec<usize> = (0..scheme.symbols()).collect();
    losses_of(scheme.redundancy().losses(), scheme.width().max(home + 1))
        .into_iter()
        .all(|more| {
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
fn patches_serve_at_one_and_three_losses_too_and_share_drives_only_where_they_may() {
    let others = |it: &Scheme| [1, 3].contains(&it.redundancy().losses());
    for plain in all_schemes(16).filter(others) {
        // Only Mode-M's parities make one place round the ring differ from another.
        let places = if plain.mode() == Mode::M {
            plain.width()
        } else {
            1
        };
        for lost in 0..places {
            let (scheme, block) = with_patch(plain, lost);
            assert!(survives(scheme, &block, plain.width()), "{scheme:?}");
            for home in (0..plain.width()).filter(|home| *home != lost && plain.width() <= 10) {
                assert_eq!(
                    scheme.patch_may_join(home),
                    survives(scheme, &block, home),
                    "{scheme:?} on {home}"
                );
            }
        }
    }
    assert!(all_schemes(4).all(|it| it.with_patch(0).is_some() == it.redundancy().survives(1)));
}

#[test]
fn a_patch_of_three_losses_serves_beside_its_neighbours_at_the_greater_widths() {
    for width in 17..Scheme::MAX_WIDTH {
        for lost in 0..width {
            let (scheme, block) = with_patch(
                Scheme::new(Mode::M, Code::Rs, Redundancy::THREE, width).unwrap(),
                lost,
            );
            // Only four columns in a row take more symbols than the parities make up for.
            for back in 0..4 {
                let gone = (0..4).fold(0, |mask, at| {
                    mask | 1 << ((lost + width - back + at) % width)
                });
                assert!(
                    recover(scheme, &block, &all_but(gone), &scheme.symbols_in(gone)).is_some(),
                    "{scheme:?}"
                );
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
    let of_m = |level: Redundancy| {
        let mut block = [0x01, 0x83, 0x10, 0x20, 0x40, 0xf2, 0];
        encode_patch(
            Scheme::new(Mode::M, Code::Rs, level, 6)
                .unwrap()
                .with_patch(1)
                .unwrap(),
            &mut block,
        );
        block[6]
    };
    assert_eq!(
        [Redundancy::ONE, Redundancy::THREE].map(of_m),
        [0x01 ^ 0x83, 0x01 ^ 0x36]
    );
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
