//! The results of `simulate repair`, as JSON, text and a chart.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::coding::Mode;
use crate::lab::chart::Chart;
use crate::layout::policy::Policy;
use crate::units::format_size;

/// The name of a whole-array RAID-6 rebuild among the policies.
pub(super) const RAID6: &str = "raid6";

/// The bytes of one rebuild: the mean over all choices of lost drives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Traffic {
    pub bytes_read: u64,
    pub bytes_written: u64,
}

/// The way back to safety after one failure, with patches where the policy has them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Safety {
    pub seconds: f64,
    pub traffic: Traffic,
    /// Of filling the columns in afterwards.
    pub later_traffic: Traffic,
}

/// What repair costs under one policy.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    /// Reads after one failure, as a fraction of a whole-array RAID-6 rebuild.
    pub single: f64,
    /// The same after two.
    pub double: f64,
    /// Reads after one failure, as a fraction of a RAID-6 rebuild of used blocks only.
    pub single_of_used: f64,
    /// The same after two.
    pub double_of_used: f64,
    pub single_traffic: Traffic,
    pub double_traffic: Traffic,
    pub safety: Safety,
    /// Its seconds, as a fraction of a whole-array RAID-6 rebuild's.
    pub time_to_safety: f64,
    /// Compressed bytes in each mode.
    pub modes: BTreeMap<Mode, u64>,
}

impl Outcome {
    pub(super) fn new(
        traffic: [Traffic; 2],
        whole: [Traffic; 2],
        used_only: [Traffic; 2],
        (safety, whole_seconds): (Safety, f64),
        modes: BTreeMap<Mode, u64>,
    ) -> Self {
        let of =
            |base: [Traffic; 2], i: usize| traffic[i].bytes_read as f64 / base[i].bytes_read as f64;
        Self {
            single: of(whole, 0),
            double: of(whole, 1),
            single_of_used: of(used_only, 0),
            double_of_used: of(used_only, 1),
            single_traffic: traffic[0],
            double_traffic: traffic[1],
            safety,
            time_to_safety: safety.seconds / whole_seconds,
            modes,
        }
    }

    fn mode_shares(&self) -> String {
        let total = self.modes.values().sum::<u64>() as f64;
        let share = |bytes: &u64| format!("{:.0}", 100.0 * *bytes as f64 / total);
        self.modes.values().map(share).collect::<Vec<_>>().join("/")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub drives: usize,
    pub used: f64,
    pub seed: u64,
    /// `raid6`, and each policy under which the data fits.
    pub policies: BTreeMap<String, Outcome>,
    pub does_not_fit: Vec<String>,
    /// For each policy, `single` against the share of addresses used.
    pub curves: BTreeMap<String, Vec<(f64, f64)>>,
    /// The same for `time_to_safety`.
    pub safety_curves: BTreeMap<String, Vec<(f64, f64)>>,
}

/// The entries of `map` in the order that people read them.
fn in_order<T>(map: &BTreeMap<String, T>) -> impl Iterator<Item = (&String, &T)> {
    let policies = Policy::ALL.iter().map(Policy::to_string);
    let names = [RAID6.to_owned()].into_iter().chain(policies);
    names.filter_map(|name| map.get_key_value(&name))
}

impl Report {
    /// Time to safety and reads, against fill. A line ends where its policy stops fitting.
    pub fn chart(&self) -> Chart {
        let panel = |title: &str, curves: &BTreeMap<String, Vec<(f64, f64)>>| {
            let chart = Chart::lines(
                &format!("{title} one of {} drives (simulated)", self.drives),
                "data before compression, % of RAID-6 capacity",
                "fraction of a whole-array RAID-6 rebuild",
            );
            in_order(curves).fold(chart, |chart, (name, points)| {
                chart.line(name, points.iter().map(|&(used, y)| (100.0 * used, y)))
            })
        };
        panel("Time to safety after losing", &self.safety_curves)
            .above(panel("Reads of one pass to rebuild", &self.curves))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (drives, percent, seed) = (self.drives, 100.0 * self.used, self.seed);
        writeln!(
            f,
            "Simulated repair: {drives} drives, {percent:.0}% used, seed {seed}\n"
        )?;
        writeln!(
            f,
            "policy    lost        read     written  of whole  of used   % L/M/H"
        )?;
        for (name, o) in in_order(&self.policies) {
            let modes = o.mode_shares();
            for (lost, traffic, of_whole, of_used) in [
                (1, o.single_traffic, o.single, o.single_of_used),
                (2, o.double_traffic, o.double, o.double_of_used),
            ] {
                let read = format_size(traffic.bytes_read);
                let written = format_size(traffic.bytes_written);
                write!(f, "{name:<10}{lost:>4}{read:>12}{written:>12}")?;
                writeln!(f, "{of_whole:>10.3}{of_used:>9.3}{modes:>10}")?;
            }
        }
        for name in &self.does_not_fit {
            writeln!(f, "{name:<10}does not fit")?;
        }
        writeln!(
            f,
            "\nOne lost, until safe again; and then to fill in what patches stand for:\n"
        )?;
        writeln!(
            f,
            "policy     seconds  of whole        read     written   then read     written"
        )?;
        for (name, o) in in_order(&self.policies) {
            write!(
                f,
                "{name:<10}{:>8.1}{:>10.3}",
                o.safety.seconds, o.time_to_safety
            )?;
            for traffic in [o.safety.traffic, o.safety.later_traffic] {
                let [read, written] = [traffic.bytes_read, traffic.bytes_written].map(format_size);
                write!(f, "{read:>12}{written:>12}")?;
            }
            writeln!(f)?;
        }
        writeln!(
            f,
            "\nof whole: reads or time, as a fraction of a RAID-6 rebuild of the whole array"
        )?;
        writeln!(
            f,
            "of used:  reads, as a fraction of a RAID-6 rebuild of used blocks only"
        )
    }
}
