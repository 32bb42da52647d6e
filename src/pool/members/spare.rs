//! A spare that a mount names.

use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::shown;
use crate::units::json_path;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpareStatus {
    #[serde(with = "json_path")]
    pub path: OsString,
    /// Why it couldn't take a drive's place now.
    pub problem: Option<String>,
}

impl SpareStatus {
    pub fn warning(&self) -> Option<String> {
        let path = shown(Path::new(&self.path));
        Some(format!(
            "The spare {path} can't be used: {}.",
            self.problem.as_ref()?
        ))
    }
}
