//! `status` in Prometheus's text format. Every series has the label `pool`, and `mountpoint`,
//! which tells a pool from its copy.

use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::Serialize;
use serde_json::json;

use crate::pool::{DatasetReport, DriveStatus, Health, JobStatus, Status};
use crate::units::json_path;
use crate::upkeep::Advice;

/// A metric's name after `mendfs_`, its help, and how to read it.
type Metric<T, Value = u64> = (&'static str, &'static str, fn(&T) -> Value);

#[rustfmt::skip]
const OF_POOL: [Metric<Status>; 16] = [
    ("healthy", "1 if as many drives as the redundancy may be lost.", |s| (s.health == Health::Healthy).into()),
    ("logical_bytes", "File data before compression.", |s| s.logical_bytes),
    ("compressed_bytes", "File data after compression.", |s| s.compressed_bytes),
    ("raw_bytes", "Used on the drives, with redundancy.", |s| s.raw_bytes),
    ("metadata_bytes", "Size of the metadata.", |s| s.metadata_bytes),
    ("patch_bytes", "Patches that stand in for lost columns.", |s| s.patch_bytes),
    ("unfilled_bytes", "Patched columns that upkeep has yet to fill in.", |s| s.unfilled_bytes),
    ("unraised_bytes", "Data that upkeep has yet to raise to a lighter mode.", |s| s.unraised_bytes),
    ("snapshots", "Snapshots of the pool.", |s| s.snapshots),
    ("snapshot_bytes", "What deleting every snapshot would free.", |s| s.snapshot_bytes),
    ("size_bytes", "Size of the pool, as df shows it.", |s| s.total_bytes),
    ("available_bytes", "Incompressible data that would still fit.", |s| s.available_bytes),
    ("reserved_bytes", "Set aside by fallocate, and yet to be written.", |s| s.reserved_bytes),
    ("repair_read_bytes", "Estimated reads to rebuild the fullest drive.", |s| s.repair_read_bytes),
    ("damaged_blocks", "Blocks known to need mending, up to 10000.", |s| s.damaged_blocks),
    ("lost_blocks", "Blocks known to be beyond repair, up to 10000.", |s| s.lost_blocks),
];

#[rustfmt::skip]
const OF_DRIVE: [Metric<DriveStatus>; 9] = [
    ("drive_up", "0 if the drive is lost, offline or has failed.", |d| (!d.is_down()).into()),
    ("drive_used_bytes", "Used on the drive.", |d| d.used_bytes),
    ("drive_capacity_bytes", "The most that the pool uses on the drive; 0 if unknown.", |d| d.capacity_bytes),
    ("drive_read_errors_total", "Reads that failed.", |d| d.read_errors),
    ("drive_write_errors_total", "Writes that failed.", |d| d.write_errors),
    ("drive_checksum_errors_total", "Reads that gave wrong bytes.", |d| d.checksum_errors),
    ("drive_asleep", "1 if the drive is in standby.", |d| d.asleep.into()),
    ("drive_spin_ups_total", "Times that the drive was woken.", |d| d.spin_ups),
    ("drive_asleep_seconds_total", "Time spent in standby.", |d| d.seconds_asleep),
];

#[rustfmt::skip]
const OF_DATASET: [Metric<DatasetReport, Option<u64>>; 3] = [
    ("dataset_used_bytes", "What the dataset counts towards its quota.", |d| Some(d.used_bytes)),
    ("dataset_quota_bytes", "The dataset's quota, if it has one.", |d| d.quota_bytes),
    ("dataset_files", "Files of every kind in the dataset.", |d| Some(d.files)),
];

#[rustfmt::skip]
const OF_JOB: [Metric<JobStatus, Option<u64>>; 3] = [
    ("job_done_bytes", "Done of the job's present phase.", |j| Some(j.done_bytes)),
    ("job_total_bytes", "Size of the job's present phase.", |j| Some(j.total_bytes)),
    ("job_seconds_left", "Estimated time left in that phase.", |j| j.seconds_left),
];

pub fn metrics<'a>(pools: impl IntoIterator<Item = (&'a Status, &'a Advice, &'a str)>) -> String {
    let mut page = Page::default();
    for (status, advice, mountpoint) in pools {
        page.pool = label("pool", &status.pool) + &label(",mountpoint", mountpoint);
        add_pool(&mut page, status);
        add_warnings(&mut page, status, advice);
    }
    page.families.into_iter().map(|(_, text)| text).collect()
}

fn add_pool(page: &mut Page, status: &Status) {
    for (name, help, read) in OF_POOL {
        page.add(name, help, [(String::new(), read(status))]);
    }
    let healths = [Health::Healthy, Health::Degraded, Health::Damaged].map(|it| {
        (
            label(",health", &it.to_string()),
            (it == status.health).into(),
        )
    });
    page.add("health", "1 for the pool's present health.", healths);
    let modes = &status.modes;
    let modes = [("l", modes.l), ("m", modes.m), ("h", modes.h)]
        .map(|(mode, bytes)| (label(",mode", mode), bytes));
    page.add("mode_bytes", "Compressed data in each mode.", modes);

    let alone = |value: Option<u64>| value.map(|value| (String::new(), value));
    page.add(
        "files",
        "Files of every kind, directories included.",
        alone(status.files),
    );
    page.add(
        "tolerates",
        "How many more drives may be lost.",
        alone(Some(status.tolerates as u64)),
    );
    let help = "The time since which scrubs have read everything.";
    page.add(
        "last_scrub_timestamp_seconds",
        help,
        alone(status.last_scrub),
    );
    let running = alone(Some(status.job.is_some().into()));
    page.add("job_running", "1 while a job is running.", running);
    for (name, help, read) in OF_JOB {
        let series = |job: &JobStatus| Some((label(",kind", &job.kind), read(job)?));
        page.add(name, help, status.job.as_ref().and_then(series));
    }

    for (name, help, read) in OF_DATASET {
        let series = |it: &DatasetReport| Some((path_label(",dataset", &it.path), read(it)?));
        page.add(name, help, status.datasets.iter().filter_map(series));
    }
    for (name, help, read) in OF_DRIVE {
        page.add(name, help, status.drives.iter().map(|d| (of(d), read(d))));
    }
    let state = |d: &DriveStatus| (of(d) + &label(",state", &d.state.to_string()), 1);
    let states = status.drives.iter().map(state);
    page.add("drive_state", "1 for the drive's present state.", states);
}

/// The name that a value has in JSON.
fn name_of(value: impl Serialize) -> String {
    json!(value).as_str().unwrap_or_default().to_owned()
}

fn add_warnings(page: &mut Page, status: &Status, advice: &Advice) {
    let all = [(String::new(), advice.warnings.len() as u64)];
    page.add(
        "warnings",
        "Things that need a look, though they aren't damage.",
        all,
    );
    let mut kinds: BTreeMap<String, u64> = BTreeMap::new();
    for kind in &advice.warnings {
        *kinds.entry(label(",kind", &name_of(kind))).or_default() += 1;
    }
    page.add("warning", "Those warnings, by their kinds.", kinds);
    let drives = || status.drives.iter();
    let disk = |d: &DriveStatus| {
        let texts = [
            (",device", &d.disk.device),
            (",model", &d.disk.model),
            (",serial", &d.disk.serial),
        ];
        (
            of(d)
                + &texts
                    .map(|(name, text)| label(name, text.as_deref().unwrap_or_default()))
                    .concat(),
            1,
        )
    };
    page.add(
        "drive_info",
        "1, with the drive's disk as labels.",
        drives().map(disk),
    );
    let smart = |d: &DriveStatus| Some((of(d) + &label(",smart", &name_of(d.smart?)), 1));
    page.add(
        "drive_smart",
        "1 for what the disk says of its health.",
        drives().filter_map(smart),
    );
    let celsius = |d: &DriveStatus| Some((of(d), d.temperature_celsius?.max(0) as u64));
    page.add(
        "drive_temperature_celsius",
        "The disk's temperature.",
        drives().filter_map(celsius),
    );
}

/// A label must be UTF-8, so a path that isn't is written as in JSON.
fn path_label(name: &str, path: &OsString) -> String {
    label(
        name,
        &path
            .to_str()
            .map_or_else(|| json_path::encode(path), str::to_owned),
    )
}

fn of(drive: &DriveStatus) -> String {
    label(",drive", &drive.id.to_string()) + &path_label(",path", &drive.path)
}

#[derive(Default)]
struct Page {
    /// Each metric's name and lines. The format wants those of all pools together.
    families: Vec<(String, String)>,
    pool: String,
}

impl Page {
    fn add(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (String, u64)>) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let index = self
            .families
            .iter()
            .position(|(it, _)| it == name)
            .unwrap_or_else(|| {
                let heading = format!("# HELP mendfs_{name} {help}\n# TYPE mendfs_{name} {kind}\n");
                self.families.push((name.to_owned(), heading));
                self.families.len() - 1
            });
        for (labels, value) in series {
            self.families[index].1 += &format!("mendfs_{name}{{{}{labels}}} {value}\n", self.pool);
        }
    }
}

fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', r"\\").replace('"', "\\\"");
    format!("{name}=\"{}\"", value.replace('\n', r"\n"))
}
