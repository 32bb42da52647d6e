//! The experiments behind `mendfs simulate`. They drive the code that pools use.

pub mod arrays;
pub mod chart;
pub mod placement;
pub mod power;
pub mod repair;
mod workload;

use std::fmt::Display;
use std::ops::RangeInclusive;

/// Why an experiment couldn't run.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A flag is out of range. The message names it and the way out.
    #[error("{0}")]
    BadParameter(String),
    /// A scratch file failed, or gave wrong bytes.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// Refuses a flag's value outside `range`. NaN is outside every range.
fn within<T: PartialOrd + Display>(
    flag: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Error::BadParameter(format!(
        "--{flag} is {value}; give a value from {least} to {most}"
    )))
}
