//! Arguments, refusals and exit codes.

use std::fs;
use std::os::unix::process::CommandExt;

use crate::home::*;

#[test]
fn version_names_the_kernel() {
    let version = Home::new().run("--version", 0);
    assert!(version.contains(env!("CARGO_PKG_VERSION")));
    assert!(version.contains(mendfs::coding::kernel_name()));
}

#[test]
fn the_help_of_mount_names_the_default_cache_placement() {
    let default = mendfs::layout::buffers::CachePlacement::default();
    let help = Home::new().run("mount --help", 0);
    assert!(help.contains(&format!("({default} by default)")), "{help}");
}

#[test]
fn usage_errors_exit_16_in_one_line() {
    let home = Home::new();
    for verb in ["fsck", "repair", "scrub", "create", "unmount"] {
        home.refuses(verb, 16, &format!("mendfs {verb} --help"));
        home.refuses(&format!("{verb} d1 --bogus"), 16, "--bogus");
    }
    home.refuses("status d1 --bogus", 16, "--bogus");
    home.refuses("stauts", 16, "status");
    home.refuses("create a b c d --capacity 5X", 16, "not a size");
    home.refuses("create a b c d --policy x", 16, "adaptive");
    home.refuses("mount d1", 16, "mountpoint");
    home.refuses("mount a b c d mnt --width 4", 16, "--create");
    home.refuses("mount --create a b c d mnt -o bogus", 16, "'bogus'");
    home.refuses("simulate arrays --drives 1", 16, "--drives");
}

#[test]
fn create_refuses_bad_directories_and_changes_nothing() {
    let home = Home::with_pool();
    fs::create_dir_all(home.path("full/photos")).unwrap();
    home.refuses("create a", 8, "--redundancy 0");
    home.refuses("create a b --redundancy 2", 8, "at least 3");
    home.refuses("create a b --redundancy two", 16, "0, 1, 2 or 3");
    home.refuses("create a b c --code rdp", 8, "at least 4");
    home.refuses(
        "create a b c d --code rdp --redundancy 1",
        8,
        "redundancy of 2",
    );
    home.refuses(
        "create a b c d --policy paper --width auto",
        8,
        "fixed width",
    );
    home.refuses("create a --cache b --redundancy 0", 8, "cache drives");
    home.refuses("create a b c full", 8, "full");
    home.refuses("create a b c d1", 8, "d1");
    home.refuses("create a b c ./a", 8, "same");
    home.refuses("create a b c a/d", 8, "inside");
    home.refuses("create a b c d --state-dir a/state", 8, "state directory");
}

#[test]
fn mount_refuses_bad_places_and_changes_nothing() {
    let home = Home::with_pool();
    std::os::unix::fs::symlink("a", home.path("link")).unwrap();
    fs::write(home.path("file"), "").unwrap();
    for (words, cause) in [
        ("--create a b c d a/mnt", "inside the drive a"),
        ("--create a b c d link/mnt", "inside the drive a"),
        ("--create a b c mnt/d mnt", "inside the mountpoint"),
        (
            "--create a b c d mnt --cache mnt/e",
            "inside the mountpoint",
        ),
        ("--create a b c d mnt --state-dir mnt/s", "state directory"),
        ("--create a b c d mnt -o state_dir=mnt/s", "state directory"),
        ("--create a b c d file", "not a directory"),
        ("d1 d2 d3 d4 d5 d6 mnt", "doesn't exist"),
    ] {
        home.refuses(&format!("mount {words}"), 8, cause);
    }
    // Where there is no FUSE, that is the complaint instead.
    home.refuses("mount --create a b c new/mnt --redundancy 3", 8, "mendfs: ");
    home.refuses(&format!("mount {DRIVES}"), 8, "mendfs: ");
}

#[test]
fn commands_for_mounted_pools_refuse_other_paths() {
    let home = Home::with_pool();
    home.refuses("unmount d1", 8, "no pool is mounted at d1");
    home.refuses("scrub d1", 8, "mendfs repair");
    home.refuses("status absent", 8, "no pool is mounted at absent");
    home.refuses("inspect d1", 8, "not in a pool");
}

#[test]
fn scrub_of_drives_points_to_repair_and_fsck() {
    let home = Home::with_pool();
    let repair = format!("`mendfs repair {DRIVES}`");
    for cause in ["one mounted pool", &repair, "`mendfs fsck`"] {
        home.refuses(&format!("scrub {DRIVES}"), 16, cause);
    }
}

#[test]
fn a_closed_pipe_leaves_the_exit_code_alone() {
    let home = Home::with_pool();
    fs::remove_dir_all(home.path("d2")).unwrap();
    for (words, code) in [("--help", 0), (&*format!("status {DRIVES}"), 4), ("x", 16)] {
        let (_, closed) = std::io::pipe().unwrap();
        let mut command = home.mendfs(words);
        command.stdout(closed.try_clone().unwrap()).stderr(closed);
        exits(&mut command, code);
    }
}

#[test]
fn a_report_that_cannot_be_written_is_a_failure() {
    let home = Home::with_pool();
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    exits(home.mendfs(&format!("status {DRIVES}")).stdout(full), 8);
}

#[test]
fn a_command_waits_for_a_drive_that_is_about_to_be_released() {
    let home = Home::with_pool();
    let drive = fs::File::open(home.path("d1")).unwrap();
    drive.lock().unwrap();
    std::thread::scope(|threads| {
        threads.spawn(|| home.run(&format!("repair {DRIVES}"), 0));
        std::thread::sleep(std::time::Duration::from_millis(300));
        drive.unlock().unwrap();
    });
}

#[test]
fn the_flag_overrides_the_state_directory_of_the_environment() {
    let home = Home::with_pool();
    std::fs::remove_dir_all(home.path("state")).unwrap();
    home.run(&format!("repair {DRIVES} --state-dir other/state"), 0);
    assert!(home.path("other/state").is_dir() && !home.path("state").exists());
    home.run(&format!("repair {DRIVES}"), 0);
    assert!(home.path("state").is_dir());
}

#[test]
fn the_mount_helper_has_the_exit_codes_of_mount() {
    let home = Home::with_pool();
    for (words, code) in [("d?", 1), ("d? mnt -o bogus", 1), ("d? mnt -snvo x", 32)] {
        exits(home.mendfs(words).arg0("/sbin/mount.mendfs"), code);
    }
}

#[test]
fn the_umount_helper_has_the_exit_codes_of_umount() {
    let home = Home::with_pool();
    for (words, code) in [("", 1), ("d1 --bogus", 1), ("d1 -nrv -t fuse.mendfs", 32)] {
        exits(home.mendfs(words).arg0("/sbin/umount.fuse.mendfs"), code);
    }
}

#[test]
fn other_spellings_work_and_are_in_the_help() {
    let home = Home::with_pool();
    home.refuses("umount d1", 8, "no pool is mounted at d1");
    assert!(home.run("--help", 0).contains("umount]"));
    let words = "simulate placement --drives 5 --width 4 --compare 1 --blocks 8";
    assert_eq!(home.json(words, 0)["slots"], 8);
    assert!(
        home.run("simulate placement --help", 0)
            .contains("--blocks]")
    );
}

#[test]
fn a_drive_may_be_as_small_as_4_mib() {
    let home = Home::new();
    home.refuses("create a b c d --capacity 4095K", 8, "from 4.0 MiB");
    home.run("create a b c d --capacity 4M", 0);
}
