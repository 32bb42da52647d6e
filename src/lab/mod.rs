//! The experiments behind `mendfs simulate`. They drive the code that pools use.

pub mod arrays;
pub mod chart;
pub mod placement;
pub mod power;
pub mod repair;
mod workload;

/// Why an experiment couldn't run.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A flag or an input is out of range. The message names it and the way out.
    #[error("{0}")]
    BadParameter(String),
    /// Reading an input or writing a result failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}
