//! The seeded distributions that workloads are drawn from.

use std::f64::consts::TAU;
use std::time::Duration;

use fastrand::Rng;

/// Draws rank m, from 0, in proportion to 1 / (m + 1)^s.
pub(super) struct Zipf {
    cumulative: Vec<f64>,
}

impl Zipf {
    pub fn new(ranks: usize, exponent: f64) -> Self {
        let sums = (1..=ranks).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-exponent);
            Some(*sum)
        });
        Self {
            cumulative: sums.collect(),
        }
    }

    pub fn draw(&self, rng: &mut Rng) -> usize {
        let target = rng.f64() * self.cumulative.last().copied().unwrap_or(0.0);
        self.cumulative.partition_point(|&sum| sum < target)
    }
}

/// The time to the next arrival of a Poisson process. At rate 0 it never comes.
pub(super) fn poisson_gap(rng: &mut Rng, per_second: f64) -> Duration {
    let seconds = -(1.0 - rng.f64()).ln() / per_second;
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

/// A normal deviate, by the Box-Muller transform.
pub(super) fn gauss(rng: &mut Rng, mean: f64, deviation: f64) -> f64 {
    let radius = (-2.0 * (1.0 - rng.f64()).ln()).sqrt();
    mean + deviation * radius * (TAU * rng.f64()).cos()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mean(mut draw: impl FnMut(&mut Rng) -> f64) -> f64 {
        let mut rng = Rng::with_seed(1);
        (0..100_000).map(|_| draw(&mut rng)).sum::<f64>() / 1e5
    }

    #[test]
    fn zipf_ranks_come_in_inverse_proportion() {
        let zipf = Zipf::new(3, 1.0);
        for (rank, elevenths) in [6.0, 3.0, 2.0].into_iter().enumerate() {
            let share = mean(|rng| f64::from(zipf.draw(rng) == rank));
            assert!((share - elevenths / 11.0).abs() < 0.01);
        }
    }

    #[test]
    fn poisson_gaps_match_the_rate() {
        assert!((mean(|rng| poisson_gap(rng, 4.0).as_secs_f64()) - 0.25).abs() < 0.005);
        assert_eq!(poisson_gap(&mut Rng::with_seed(1), 0.0), Duration::MAX);
    }

    #[test]
    fn gauss_has_its_mean_and_deviation() {
        assert!((mean(|rng| gauss(rng, 0.6, 0.2)) - 0.6).abs() < 0.005);
        assert!((mean(|rng| gauss(rng, 0.0, 0.2).powi(2)).sqrt() - 0.2).abs() < 0.005);
    }
}
