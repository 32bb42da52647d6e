use std::io;

use clap::Parser;

use super::workload::{Shape, Store, Traffic};
use super::*;

const SMALL: &str = "--drive-size 1MB --block-size 512 --accesses 40";

fn args(flags: &str) -> Args {
    #[derive(Parser)]
    #[command(args_override_self = true)]
    struct Command {
        #[command(flatten)]
        args: Args,
    }
    let words = format!("arrays {SMALL} {flags}");
    Command::parse_from(words.split_whitespace()).args
}

fn find<'a>(report: &'a Report, key: (&str, bool, Access, usize)) -> &'a Row {
    let matches = |row: &&Row| (row.array, row.write_xor, row.access, row.failed) == key;
    report.rows.iter().find(matches).unwrap()
}

fn requests(report: &Report, key: (&str, bool, Access, usize)) -> (f64, f64) {
    let row = find(report, key);
    (row.reads_per_access, row.writes_per_access)
}

#[test]
fn healthy_accesses_take_the_requests_of_the_papers_table() {
    let report = run(&args("")).unwrap();
    for (array, touched) in [("raid4", 2.0), ("raid6", 3.0), ("raid4pq", 3.0)] {
        let small_write = |xor| requests(&report, (array, xor, Access::SmallWrite, 0));
        assert_eq!(small_write(false), (touched, touched));
        assert_eq!(small_write(true), (1.0, touched));
    }
    for (array, data) in [
        ("raid4", 5.0),
        ("raid6", 4.0),
        ("raid4pq", 4.0),
        ("rdp", 4.0),
    ] {
        let healthy = |access| requests(&report, (array, false, access, 0));
        assert_eq!(healthy(Access::SmallRead), (1.0, 0.0));
        assert_eq!(healthy(Access::LargeRead), (data, 0.0));
        assert_eq!(healthy(Access::LargeWrite), (0.0, 6.0));
    }
    let degraded = requests(&report, ("rdp", false, Access::LargeWrite, 2));
    assert_eq!(degraded, (0.0, 4.0));
}

#[test]
fn a_pool_gathers_small_writes_and_reads_nothing_for_them() {
    let args = args("--block-size 4K");
    for (mode, expansion) in [(Mode::L, 3.0), (Mode::M, 2.4), (Mode::H, 1.5)] {
        let rows = workload::measure(&mut Pooled::create(mode, &args).unwrap(), &args).unwrap();
        let row = &rows[Access::SmallWrite as usize];
        assert!(
            row.reads_per_access == 0.0 && row.writes_per_access < 0.5,
            "{row:?}"
        );
        // The flush is counted: a few accesses fall on the same block, and the log adds a little.
        let written = row.written_bytes_per_access / 4096.0 / expansion;
        assert!((0.8..1.3).contains(&written), "{row:?}");
    }
}

#[test]
fn nine_of_sixteen_rdp_blocks_touch_a_second_diagonal() {
    for (write_xor, reads) in [(false, 3 * 16 + 9), (true, 16)] {
        let mut array = Array::create(Kind::Rdp, write_xor, &args("")).unwrap();
        for block in 0..16 {
            array.write(block * 512, &[7; 512]).unwrap();
        }
        let traffic = array.take_traffic();
        assert_eq!((traffic.reads, traffic.writes), (reads, 3 * 16 + 9));
    }
}

#[test]
fn only_raid6_reads_healthy_data_from_the_last_drives() {
    for (kind, rebuilds) in [
        (Kind::Raid6, true),
        (Kind::Raid4Pq, false),
        (Kind::Rdp, false),
    ] {
        let mut array = Array::create(kind, false, &args("")).unwrap();
        array.fail(4).unwrap();
        array.fail(5).unwrap();
        for block in 0..96 {
            array.read(block * 512, &mut [0; 512]).unwrap();
        }
        assert_eq!(array.take_traffic().reads > 96, rebuilds, "{kind:?}");
    }
}

#[test]
fn latency_is_charged_for_every_request() {
    let report = run(&args("--latency 10s")).unwrap();
    for (write_xor, requests) in [(false, 6.0), (true, 4.0)] {
        let seconds = find(&report, ("raid6", write_xor, Access::SmallWrite, 0)).seconds;
        assert_eq!((seconds / 400.0).floor(), requests);
    }
}

#[test]
fn other_widths_and_sizes_return_the_right_bytes() {
    for flags in [
        "--drives 4 --drive-size 1GiB",
        "--drives 7 --block-size 1001",
        "--drives 32",
    ] {
        let report = run(&args(&format!("{flags} --accesses 4"))).unwrap();
        let pool_states = if report.drives == 4 { 2 } else { 3 };
        assert_eq!(report.rows.len(), 4 * (2 * (2 + 3 * 3) + 3 * pool_states));
    }
}

/// Forgets the small writes made before a failure, as stale parity would.
struct Forgetful {
    array: Array,
    overwritten: Option<(u64, Vec<u8>)>,
}

impl Store for Forgetful {
    fn shape(&self) -> Shape {
        self.array.shape()
    }

    fn read(&mut self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.array.read(offset, out)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut old = vec![0; bytes.len()];
        self.array.read(offset, &mut old)?;
        self.overwritten = (bytes.len() == 512).then_some((offset, old));
        self.array.write(offset, bytes)
    }

    fn fail(&mut self, drive: usize) -> io::Result<()> {
        if let Some((offset, old)) = self.overwritten.take() {
            self.array.write(offset, &old).unwrap();
        }
        self.array.fail(drive)
    }

    fn take_traffic(&mut self) -> Traffic {
        self.array.take_traffic()
    }
}

#[test]
fn a_small_write_lost_in_a_failure_stops_the_run() {
    let mut store = Forgetful {
        array: Array::create(Kind::Raid6, false, &args("")).unwrap(),
        overwritten: None,
    };
    let error = workload::measure(&mut store, &args("")).unwrap_err();
    assert!(error.to_string().contains("raid6 returned wrong bytes"));
}

#[test]
fn bad_flags_are_refused_by_name() {
    for flags in [
        "--drives 3",
        "--drives 33",
        "--drive-size 999KB",
        "--drive-size 2G",
        "--block-size 0",
        "--block-size 64K --drives 32",
        "--accesses 0",
        "--accesses 100001",
        "--latency 11",
        "--scratch-dir /dev/null/none",
    ] {
        let message = run(&args(flags)).unwrap_err().to_string();
        let flag = flags.split(' ').next().unwrap();
        assert!(
            message.contains(flag) && !message.contains('\n'),
            "{message}"
        );
    }
}

#[test]
fn json_table_and_chart_show_every_array() {
    let report = run(&args("")).unwrap();
    let json = serde_json::to_value(&report).unwrap();
    let row = &json["rows"][1];
    assert!(row["array"] == "raid4" && row["access"] == "sw" && row["write_xor"] == false);
    assert!(row["failed"] == 0 && row["reads_per_access"] == 2.0);
    assert_eq!(row["written_bytes_per_access"], 1024.0);
    let (table, svg) = (report.to_string(), report.chart().to_svg());
    for label in [
        "raid4+WriteXOR",
        "raid6",
        "raid4pq",
        "rdp+WriteXOR",
        "mendfs-h",
    ] {
        assert!(table.contains(label) && svg.contains(label));
    }
    assert_eq!(
        table
            .lines()
            .filter(|line| line.starts_with("rdp "))
            .count(),
        3
    );
}
