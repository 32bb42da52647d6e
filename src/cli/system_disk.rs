//! `--allow-system-disk`, which every command has that makes a directory into a drive.

#[derive(clap::Args, Clone, Copy)]
pub struct SystemDisk {
    /// Accept a new drive on the filesystem of / or of the state directory, though no other drive is
    /// there; without this it is taken for a disk that isn't mounted
    #[arg(long = "allow-system-disk")]
    pub is_allowed: bool,
}
