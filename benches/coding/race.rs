//! Timing several ways of doing one job, in interleaved rounds.

use std::hint::black_box;

const ROUNDS: usize = 21;
const RUNS_PER_TURN: usize = 4;

type Job<'a> = Box<dyn FnMut(&mut [u8]) + 'a>;

pub struct Contender<'a> {
    pub name: &'static str,
    pub run: Job<'a>,
    /// It computes nothing, so a speed would mean nothing.
    pub copies_only: bool,
}

impl<'a> Contender<'a> {
    pub fn new(name: &'static str, run: impl FnMut(&mut [u8]) + 'a) -> Contender<'a> {
        Contender {
            name,
            run: Box::new(run),
            copies_only: false,
        }
    }

    /// CPU seconds for one run, after one to warm the caches.
    fn turn(&mut self, buffer: &mut [u8]) -> f64 {
        (self.run)(buffer);
        let start = cpu_seconds();
        for _ in 0..RUNS_PER_TURN {
            (self.run)(black_box(buffer));
        }
        (cpu_seconds() - start) / RUNS_PER_TURN as f64
    }
}

fn cpu_seconds() -> f64 {
    let mut now = libc::timespec::default();
    // SAFETY: `now` is a valid place for the result.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    assert_eq!(status, 0, "no thread CPU clock");
    now.tv_sec as f64 + now.tv_nsec as f64 / 1e9
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}

/// Prints a line for each contender.
pub fn race(mut contenders: Vec<Contender>, buffer: &mut [u8], payload_bytes: usize) {
    let rounds: Vec<Vec<f64>> = (0..ROUNDS)
        .map(|_| contenders.iter_mut().map(|c| c.turn(buffer)).collect())
        .collect();
    for (index, contender) in contenders.iter().enumerate() {
        let [_, seconds, _] = quartiles(rounds.iter().map(|round| round[index]));
        let [low, ratio, high] = quartiles(rounds.iter().map(|round| round[index] / round[0]));
        let (name, speed) = (contender.name, payload_bytes as f64 / seconds / 1e9);
        if contender.copies_only {
            println!("  {name:<18} copies only");
        } else {
            println!(
                "  {name:<18} {speed:6.1} GB/s  time {ratio:5.2} (quartiles {low:.2} to {high:.2})"
            );
        }
    }
}
