//! The results of `simulate placement`, as JSON, text and a chart.

use std::fmt;

use serde::Serialize;

use crate::lab::chart::Chart;

/// What Fujii et al. gain in alpha from 100,000 trials, at 64 drives of width 8.
const PAPER_GAIN: f64 = 0.06;

/// What the experiment found.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub drives: usize,
    pub width: usize,
    pub slots: u64,
    pub seed: u64,
    /// Mean over greatest number of groups that two drives share, at the end.
    pub alpha: f64,
    /// Data moved by the last addition, in drives.
    pub moved_drives: f64,
    /// What laying the same groups out afresh would have moved instead.
    pub relayout_drives: f64,
    /// The comparisons, then the search that the figures above describe.
    pub searches: Vec<Outcome>,
}

/// How one way of searching did.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    /// The paper's trials per addition; none for the product's search.
    pub trials: Option<u64>,
    pub alpha: f64,
    /// Alpha over the symbols that a rebuild reads in each mode.
    pub alpha_l: f64,
    pub alpha_m: f64,
    pub alpha_h: f64,
    pub moved_drives: f64,
    /// (drives, alpha) at the start and after each addition.
    pub curve: Vec<(usize, f64)>,
}

impl Outcome {
    fn name(&self) -> String {
        match self.trials {
            None => "mendfs".to_owned(),
            Some(1) => "paper, 1 trial".to_owned(),
            Some(trials) => format!("paper, {trials} trials"),
        }
    }
}

impl Report {
    /// Alpha against the number of drives, for each search.
    pub fn chart(&self) -> Chart {
        let title = format!(
            "Rebuild spread as a pool grows (width {}, {} columns a drive, simulated)",
            self.width, self.slots
        );
        let empty = Chart::lines(&title, "drives", "alpha (mean / greatest load; 1 is even)");
        self.searches.iter().rev().fold(empty, |chart, search| {
            let points = search
                .curve
                .iter()
                .map(|&(drives, alpha)| (drives as f64, alpha));
            chart.line(&search.name(), points)
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report {
            drives,
            width,
            slots,
            seed,
            ..
        } = *self;
        writeln!(
            f,
            "A full pool grown from {width} to {drives} drives: width {width}, {slots} columns a drive, seed {seed}.\n"
        )?;
        writeln!(
            f,
            "{:<22} alpha  Mode-L  Mode-M  Mode-H  drives moved",
            "search"
        )?;
        for search in &self.searches {
            let Outcome {
                alpha,
                alpha_l,
                alpha_m,
                alpha_h,
                moved_drives,
                ..
            } = search;
            let name = search.name();
            writeln!(
                f,
                "{name:<22} {alpha:.3} {alpha_l:7.3} {alpha_m:7.3} {alpha_h:7.3} {moved_drives:13.3}"
            )?;
        }
        writeln!(
            f,
            "\nAlpha is the mean rebuild load between two drives over the greatest; 1 is even."
        )?;
        let mut papers = self
            .searches
            .iter()
            .filter_map(|s| Some((s.trials?, s.alpha)));
        if let (Some((1, first)), Some((trials, last))) = (papers.next(), papers.next_back()) {
            writeln!(
                f,
                "{trials} trials gain {:.3} over one; the paper reports about {PAPER_GAIN} for 100000 at 64 drives.",
                last - first
            )?;
        }
        writeln!(
            f,
            "The last addition moved {:.3} drives of data; a full re-layout would move {:.1}.",
            self.moved_drives, self.relayout_drives
        )
    }
}
