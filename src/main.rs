//! The `mendfs` program, which is also the helper of mount(8) and umount(8).

use std::process::ExitCode;

fn main() -> ExitCode {
    ExitCode::from(mendfs::cli::run(std::env::args_os().collect()))
}
