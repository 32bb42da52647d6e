//! The results of `simulate power`, as JSON, text and a chart.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::{DriveModel, Layout, Workload};
use crate::lab::chart::Chart;

const JOULES_PER_WATT_HOUR: f64 = 3600.0;

/// One scheme over the whole simulated time.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    /// Of all data drives together.
    pub spin_ups: u64,
    /// Of all drives, cache drives included.
    pub joules: f64,
    pub mean_response_ms: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Schemes {
    /// No cache drives, and no standby.
    pub always_on: Outcome,
    /// No cache drives; a drive stops when it has been idle.
    pub timeout: Outcome,
    pub dga: Outcome,
    pub cs: Outcome,
}

impl Schemes {
    const NAMES: [&str; 4] = ["always_on", "timeout", "dga", "cs"];
    /// For a chart, which must read without the docs' table of names.
    const LABELS: [&str; 4] = [
        "always on",
        "idle timeout",
        "timeout + cache drives, DGA",
        "timeout + cache drives, CS",
    ];

    fn outcomes(&self) -> [&Outcome; 4] {
        [&self.always_on, &self.timeout, &self.dga, &self.cs]
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub workload: Workload,
    pub layout: Layout,
    pub days: u32,
    pub drives: usize,
    pub replicas: usize,
    pub seed: u64,
    pub requests: usize,
    pub model: DriveModel,
    /// With the replicas asked for.
    pub schemes: Schemes,
    pub by_replicas: BTreeMap<usize, Schemes>,
}

impl Report {
    /// Energy and spin-ups, each as a percentage of the highest of its cluster.
    pub fn chart(&self) -> Chart {
        type Measure = fn(&Outcome) -> f64;
        let measures: [(&str, Measure); 2] = [
            ("energy", |outcome| outcome.joules),
            ("spin-ups", |outcome| outcome.spin_ups as f64),
        ];
        let (mut labels, mut clusters) = (Vec::new(), Vec::new());
        for (name, measure) in measures {
            for (replicas, schemes) in &self.by_replicas {
                let values = schemes.outcomes().map(measure);
                let highest = values.into_iter().fold(1.0, f64::max);
                labels.push(format!("{name}\n{replicas} replicas"));
                clusters.push(values.map(|value| 100.0 * value / highest));
            }
        }
        let title = format!("Energy and spin-ups of {} drives (simulated)", self.drives);
        let chart = Chart::bars(&title, "", "% of the worst scheme", labels);
        let names = Schemes::LABELS.into_iter().enumerate();
        names.fold(chart, |chart, (scheme, name)| {
            chart.bar(name, clusters.iter().map(|cluster| cluster[scheme]))
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let set_up = format!("{:?} workload, {:?} layout", self.workload, self.layout);
        writeln!(
            f,
            "Simulated power: {}, {} drives, {} h, {} requests, seed {}",
            set_up.to_lowercase(),
            self.drives,
            24 * self.days,
            self.requests,
            self.seed
        )?;
        let mut tables: Vec<_> = self.by_replicas.iter().collect();
        tables.sort_by_key(|&(&replicas, _)| replicas != self.replicas);
        for (replicas, schemes) in tables {
            writeln!(
                f,
                "\n{replicas} replicas  spin-ups  energy, Wh  of always_on  mean response, ms"
            )?;
            for (name, outcome) in Schemes::NAMES.into_iter().zip(schemes.outcomes()) {
                writeln!(
                    f,
                    "{name:<10}{:>10}{:>12.0}{:>14.2}{:>19.1}",
                    outcome.spin_ups,
                    outcome.joules / JOULES_PER_WATT_HOUR,
                    outcome.joules / schemes.always_on.joules,
                    outcome.mean_response_ms
                )?;
            }
        }
        Ok(())
    }
}
