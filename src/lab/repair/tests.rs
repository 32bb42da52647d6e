use clap::Parser;

use super::*;

fn args(flags: &str) -> Args {
    Args::parse_from(["repair"].into_iter().chain(flags.split_whitespace()))
}

#[test]
fn reference_run_matches_the_paper_and_adaptive_beats_it() {
    let report = run(&args("")).unwrap();
    let (paper, adaptive) = (&report.policies["paper"], &report.policies["adaptive"]);
    assert!((paper.single - 0.24).abs() <= 0.03, "{paper:?}");
    assert!((paper.double - 0.37).abs() <= 0.03, "{paper:?}");
    assert!(adaptive.single <= 0.20, "{adaptive:?}");
    assert!(adaptive.double <= 0.38, "{adaptive:?}");
    assert_eq!(report.policies["raid6"].single, 1.0);
}

#[test]
fn fixed_modes_cost_what_their_formulas_say() {
    let flags = "--sets 5 --used 0.5 --ratio-mean 0.5 --ratio-deviation 0";
    let report = run(&args(flags)).unwrap();
    for (name, single, double, written) in [
        ("l", 0.5, 0.8, 0.5),
        ("m", 0.4, 0.88, 0.4),
        ("h", 1.0, 1.0, 0.25),
    ] {
        let outcome = &report.policies[name];
        let payload_bytes = outcome.modes.values().sum::<u64>() as f64;
        for (got, wanted) in [
            (outcome.single, single / 4.0),
            (outcome.double, double / 4.0),
            (outcome.single_of_used, single / 2.0),
            (
                outcome.single_traffic.bytes_written as f64 / payload_bytes,
                written,
            ),
        ] {
            assert!((got / wanted - 1.0).abs() < 0.01, "{name}: {got} {wanted}");
        }
    }
}

#[test]
fn patches_are_safe_sooner_than_raid6_and_cost_a_second_pass() {
    let report = run(&args("--sets 5 --used 0.4 --ratio-min 1")).unwrap();
    let h = &report.policies["h"].safety;
    assert_eq!(h.later_traffic, Traffic::default());
    for (name, time) in [("l", 0.69), ("m", 0.8)] {
        let outcome = &report.policies[name];
        let ratio = outcome.safety.seconds / h.seconds;
        assert!((ratio - time).abs() < 0.01, "{name}: {ratio}");
        assert_eq!(outcome.safety.later_traffic, outcome.single_traffic);
    }
    let paper = &report.policies["paper"];
    assert_eq!(paper.safety.traffic, paper.single_traffic);
}

#[test]
fn full_incompressible_array_fits_all_but_l_and_m() {
    for shape in [
        "--sets 4",
        "--sets 1 --segments 1 --drives 7 --block-size 64K",
    ] {
        let report = run(&args(&format!("{shape} --used 1 --ratio-min 1"))).unwrap();
        assert_eq!(report.does_not_fit, ["l", "m"]);
        assert_eq!(report.policies["adaptive"], report.policies["raid6"]);
    }
}

#[test]
fn workload_follows_its_seed_and_uses_the_share_asked_for() {
    let writes = workload(&args("--sets 10")).unwrap();
    assert_eq!(writes, workload(&args("--sets 10")).unwrap());
    assert_ne!(writes, workload(&args("--sets 10 --seed 2")).unwrap());
    let used: std::collections::BTreeSet<_> = writes.iter().map(|w| w.address).collect();
    assert_eq!(used.len(), 224);
    assert!(writes.iter().all(|w| (0.3..=1.0).contains(&w.ratio)));
}

#[test]
fn parameter_out_of_range_is_named() {
    for flags in [
        "--drives 3",
        "--sets 99999999",
        "--used NaN",
        "--ratio-max 0.2",
    ] {
        let error = run(&args(flags)).unwrap_err().to_string();
        assert!(
            error.starts_with(flags.split(' ').next().unwrap()),
            "{error}"
        );
    }
}
