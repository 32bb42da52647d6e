//! The flags that every command takes, and the state directory that is used without its flag.

use std::path::PathBuf;

use clap::ValueHint;

use super::secret::KeySource;
use crate::error::{Error, Result};
use crate::fuse::daemon::paths::absolute;

#[derive(clap::Args, Default)]
pub struct StateDir {
    /// Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and
    /// ~/.local/state/mendfs for others]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath, display_order = 100)]
    pub state_dir: Option<PathBuf>,
    #[command(flatten)]
    pub key: KeySource,
}

impl StateDir {
    /// Absolute. It need not exist yet.
    pub fn path(&self) -> Result<PathBuf> {
        let variable = |name| {
            let value = std::env::var_os(name).filter(|value| !value.is_empty());
            value.map(PathBuf::from)
        };
        let is_root = rustix::process::geteuid().is_root();
        let xdg = || variable("XDG_STATE_HOME").filter(|dir| dir.is_absolute());
        let dir = self
            .state_dir
            .clone()
            .or_else(|| variable("MENDFS_STATE_DIR"))
            .or_else(|| is_root.then(|| "/var/lib/mendfs".into()))
            .or_else(|| Some(xdg()?.join("mendfs")))
            .or_else(|| Some(std::env::home_dir()?.join(".local/state/mendfs")))
            .ok_or_else(|| Error::Refused("you have no home directory; give --state-dir".into()))?;
        absolute(&dir)
    }
}
