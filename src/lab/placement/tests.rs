use super::*;

fn small() -> Args {
    Args {
        drives: 12,
        width: 6,
        slots: 50,
        trials: None,
        compare: 100,
        seed: 1,
    }
}

#[test]
fn our_search_beats_the_papers_while_moving_no_more() {
    let report = run(&small()).unwrap();
    let [one, _, hundred, ours] = &report.searches[..] else {
        panic!("{report}");
    };
    assert!(
        one.alpha < hundred.alpha && hundred.alpha < ours.alpha,
        "{report}"
    );
    assert!(
        report
            .searches
            .iter()
            .all(|s| s.moved_drives == 40.0 / 48.0)
    );
    assert!(report.relayout_drives > 9.0);
    assert!(report.chart().to_svg().contains("paper, 100 trials"));
}

#[test]
fn trials_select_the_papers_search_and_a_seed_repeats_it() {
    let args = Args {
        trials: Some(10),
        ..small()
    };
    let report = run(&args).unwrap();
    let trials: Vec<_> = report.searches.iter().map(|s| s.trials).collect();
    assert_eq!(trials, [Some(1), Some(10)]);
    assert_eq!(report.alpha, report.searches[1].alpha);
    assert_eq!(report.to_string(), run(&args).unwrap().to_string());
}

#[test]
fn a_pool_that_never_grows_is_even_and_moves_nothing() {
    let report = run(&Args {
        drives: 6,
        ..small()
    })
    .unwrap();
    assert_eq!(
        (report.alpha, report.moved_drives, report.relayout_drives),
        (1.0, 0.0, 0.0)
    );
}

#[test]
fn flags_out_of_range_are_refused_by_name() {
    for (flag, args) in [
        (
            "--width",
            Args {
                width: 0,
                ..small()
            },
        ),
        (
            "--drives",
            Args {
                drives: 5,
                ..small()
            },
        ),
        (
            "--drives",
            Args {
                drives: usize::MAX,
                ..small()
            },
        ),
        (
            "--slots",
            Args {
                slots: 5,
                ..small()
            },
        ),
        (
            "--trials",
            Args {
                trials: Some(0),
                ..small()
            },
        ),
        (
            "--trials",
            Args {
                trials: Some(u64::MAX),
                ..small()
            },
        ),
        (
            "--compare",
            Args {
                compare: u64::MAX,
                ..small()
            },
        ),
    ] {
        assert!(run(&args).unwrap_err().to_string().starts_with(flag));
    }
}
