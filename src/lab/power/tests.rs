use std::time::Duration;

use clap::Parser;

use super::args::BLOCK_BYTES;
use super::requests::Client;
use super::*;

fn args(flags: &str) -> Args {
    Args::parse_from(["power"].into_iter().chain(flags.split_whitespace()))
}

fn schemes(flags: &str) -> Schemes {
    let args = args(flags);
    compare(&args, &requests::generate(&args).unwrap()).unwrap()
}

/// Serves requests for one block, given as (hour, client).
fn serve(flags: &str, requests: &[(u32, Client)]) -> Schemes {
    let request = |&(hour, client)| Request {
        at: Duration::from_secs(3600) * hour,
        client,
        address: 7,
        len_bytes: BLOCK_BYTES,
    };
    let requests: Vec<_> = requests.iter().map(request).collect();
    compare(&args(flags), &requests).unwrap()
}

#[test]
fn home_day_takes_two_fifths_of_the_energy_and_half_the_spin_ups_at_most() {
    for seed in 1..=3 {
        let day = schemes(&format!("--seed {seed}"));
        for buffered in [&day.dga, &day.cs] {
            assert!(buffered.joules <= 0.4 * day.always_on.joules, "{day:?}");
            assert!(2 * buffered.spin_ups <= day.timeout.spin_ups, "{day:?}");
        }
    }
}

#[test]
fn energy_of_one_read_matches_a_hand_calculation() {
    let day = serve("--layout chained", &[(1, Client::Reader)]);
    let access = 0.012 + BLOCK_BYTES as f64 / 150e6;
    let always_on = 6.0 * 86_400.0 * 7.4 + access * (11.27 - 7.4);
    let idle = 7.0 * 600.0;
    let asleep = 6.0 * 86_400.0 - idle - 15.0 - access;
    let timeout = idle * 7.4 + 15.0 * 28.52 + access * 11.27 + asleep * 0.87;
    let caches = 3.0 * 86_400.0 * 0.5 + BLOCK_BYTES as f64 / 400e6 * (2.25 - 0.5);
    assert!((day.always_on.joules - always_on).abs() < 1e-3);
    assert!((day.timeout.joules - timeout).abs() < 1e-3);
    assert!((day.cs.joules - timeout - caches).abs() < 1e-3);
    assert!((day.timeout.mean_response_ms - 1e3 * (15.0 + access)).abs() < 1e-3);
}

#[test]
fn block_read_wakes_two_three_or_four_drives_by_mode() {
    for (mode, drives) in [("l", 2), ("m", 3), ("h", 4)] {
        let day = serve(&format!("--mode {mode}"), &[(1, Client::Stream)]);
        assert_eq!(day.cs.spin_ups, drives);
    }
}

#[test]
fn buffered_write_and_cached_read_wake_nothing() {
    let day = serve("", &[(1, Client::Writer), (2, Client::Reader)]);
    assert_eq!((day.timeout.spin_ups, day.cs.spin_ups), (8, 0));
    let reads = [(1, Client::Reader), (2, Client::Reader)];
    assert_eq!(serve("", &reads).cs.spin_ups, 2);
    assert_eq!(serve("--read-cache 0", &reads).cs.spin_ups, 4);
}

#[test]
fn cache_drives_only_add_energy_under_constant_uncached_reads() {
    let day = schemes("--workload poisson --reads-per-hour 200 --writes-per-hour 0 --zipf 0");
    assert!(day.cs.joules > day.timeout.joules, "{day:?}");
}

#[test]
fn writes_that_overflow_faster_than_the_timeout_gain_nothing() {
    let day = schemes("--workload poisson --region-size 4M");
    assert!(day.cs.joules > day.always_on.joules, "{day:?}");
}

#[test]
fn empty_workload_reports_numbers() {
    let report = run(&args("--backup 0 --streaming 0 --writes-per-hour 0")).unwrap();
    assert_eq!(report.by_replicas.len(), 3);
    assert_eq!(
        serde_json::json!(report)["schemes"]["dga"]["mean_response_ms"],
        0.0
    );
    assert!(!report.chart().to_svg().contains("NaN"));
}

#[test]
fn parameter_out_of_range_is_named() {
    for flags in [
        "--width 7",
        "--days 300",
        "--idle-watts NaN",
        "--streaming 2d",
    ] {
        let error = run(&args(flags)).unwrap_err().to_string();
        assert!(error.contains(flags.split(' ').next().unwrap()), "{error}");
    }
}
