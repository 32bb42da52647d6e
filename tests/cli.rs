//! The program as scripts and people meet it, as far as that needs no mount.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

const MENDFS: &str = env!("CARGO_BIN_EXE_mendfs");
const DRIVES: &str = "d1 d2 d3 d4 d5 d6";

/// A working directory with a state directory of its own.
struct Home(TempDir);

impl Home {
    fn new() -> Home {
        Home(TempDir::new().unwrap())
    }

    fn with_pool() -> Home {
        let home = Home::new();
        home.run(&format!("create --capacity 16M {DRIVES}"), 0);
        home
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.0).env_remove("RUST_LOG");
        command.env("MENDFS_STATE_DIR", self.path("state"));
        command
    }

    fn mendfs(&self, words: &str) -> Command {
        let mut command = self.program(MENDFS);
        command.args(words.split_whitespace());
        command
    }

    /// Requires the exit code, and gives the standard output.
    #[track_caller]
    fn run(&self, words: &str, code: i32) -> String {
        String::from_utf8(exits(&mut self.mendfs(words), code).stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, words: &str, code: i32) -> Value {
        serde_json::from_str(&self.run(&format!("{words} --json"), code)).unwrap()
    }

    /// Requires one line that holds `cause`, and no change to any file.
    #[track_caller]
    fn refuses(&self, words: &str, code: i32, cause: &str) {
        let before = tree(self.0.path());
        let output = exits(&mut self.mendfs(words), code);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(message.lines().count(), 1, "{message}");
        assert!(message.contains(cause), "{message}");
        assert!(output.stdout.is_empty());
        assert!(tree(self.0.path()) == before, "{words} changed files");
    }
}

#[track_caller]
fn exits(command: &mut Command, code: i32) -> Output {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(code), "{command:?}: {output:?}");
    output
}

fn tree(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut found = vec![(path.to_owned(), fs::read(path).unwrap_or_default())];
    if !path.is_symlink() {
        let entries = fs::read_dir(path).into_iter().flatten();
        found.extend(entries.flat_map(|entry| tree(&entry.unwrap().path())));
    }
    found.sort();
    found
}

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
    for verb in ["status", "fsck", "repair", "scrub", "create", "unmount"] {
        home.refuses(verb, 16, &format!("mendfs {verb} --help"));
        home.refuses(&format!("{verb} d1 --bogus"), 16, "--bogus");
    }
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
    home.refuses("create a b c", 8, "4");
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
    home.refuses("mount --create a b c new/mnt", 8, "mendfs: ");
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
fn status_gives_no_compressed_size_while_no_block_is_stored() {
    let report = Home::with_pool().run(&format!("status {DRIVES}"), 0);
    assert!(report.contains("0 B in 0 files\n"), "{report}");
}

#[test]
fn json_reports_have_the_promised_fields() {
    let home = Home::with_pool();
    for (verb, fields) in [
        ("status", "logical_bytes compressed_bytes raw_bytes modes"),
        ("fsck", "bytes_read damaged_symbols lost_files"),
        ("repair", "bytes_read bytes_written lost_files"),
    ] {
        let report = home.json(&format!("{verb} {DRIVES}"), 0);
        assert_eq!(report["health"], "healthy");
        for field in fields.split(' ') {
            assert!(!report[field].is_null(), "{verb} lacks {field}");
        }
        let drive = &report["drives"][5];
        assert_eq!(drive["id"], 6);
        assert_eq!(drive["state"], "ok");
        assert_eq!(drive["capacity_bytes"], 16 << 20);
    }
}

#[test]
fn the_advised_command_repairs_drives_with_awkward_names() {
    let home = Home::new();
    let names = [
        "a b",
        "it's",
        "$(x)*",
        "new\nline",
        "back\\slash",
        "\x1b[2J",
    ];
    exits(home.mendfs("create --capacity 16M").args(names), 0);
    for (verb, lost) in [("status", [1, 3]), ("fsck", [0, 4])] {
        for index in lost {
            fs::remove_dir_all(home.path(names[index])).unwrap();
        }
        let report = exits(home.mendfs(verb).args(names), 4).stdout;
        let report = String::from_utf8(report).unwrap();
        assert!(report.contains("degraded") && !report.contains('\x1b'));
        let advice = report.lines().last().unwrap();
        let script = format!("mendfs() {{ \"$0\" \"$@\"; }}; {advice}");
        exits(home.program("bash").args(["-c", &script, MENDFS]), 0);
        exits(home.mendfs("fsck").args(names), 0);
        assert!(lost.iter().all(|i| home.path(names[*i]).is_dir()));
    }
}

#[test]
fn a_drive_that_was_left_out_is_asked_for_and_not_replaced() {
    let report = Home::with_pool().run("status d1 d2 d3 d4 d5", 4);
    let advice = report.lines().last().unwrap();
    assert!(advice.starts_with("  mendfs repair d1 d2 d3 d4 d5 /"));
    assert!(advice.ends_with("/d6") && !advice.contains("--onto"));
}

#[test]
fn spreading_says_when_it_narrows_the_pool() {
    let home = Home::new();
    home.run(&format!("create --capacity 16M --width 5 {DRIVES}"), 0);
    let spread_without = |lost| {
        fs::remove_dir_all(home.path(lost)).unwrap();
        home.run(&format!("repair {DRIVES} --spread"), 0)
    };
    let report = spread_without("d6");
    assert!(!report.contains("narrowed"), "{report}");
    let report = spread_without("d5");
    assert!(report.contains("narrowed to 4"), "{report}");
    assert_eq!(home.json("status d1 d2 d3 d4", 0)["width"], 4);
}

#[test]
fn three_lost_drives_are_damage_and_lead_to_rescue() {
    let home = Home::with_pool();
    let status = home.json(&format!("status {DRIVES}"), 0);
    let mut drives = status["drives"].as_array().unwrap().clone();
    drives.sort_by_key(|drive| drive["holds_metadata"] == true);
    for drive in &drives[..3] {
        fs::remove_dir_all(drive["path"].as_str().unwrap()).unwrap();
    }
    let report = home.run(&format!("status {DRIVES}"), 4);
    assert!(report.contains("mendfs mount -o rescue d1"), "{report}");
}

#[test]
fn metrics_are_typed_and_their_labels_escaped() {
    let home = Home::new();
    let names = ["a\"b", "c\\d", "e\nf", "g"];
    exits(home.mendfs("create --capacity 16M").args(names), 0);
    let page = exits(home.mendfs("status --prometheus").args(names), 0).stdout;
    let page = String::from_utf8(page).unwrap();
    for line in page.lines().filter(|line| !line.starts_with('#')) {
        let (name, rest) = line.split_once("{pool=\"").unwrap();
        assert!(page.contains(&format!("# TYPE {name} ")));
        assert!(rest.rsplit_once("} ").unwrap().1.parse::<u64>().is_ok());
    }
    for path in [r#"/a\"b"}"#, r#"/c\\d"}"#, r#"/e\nf"}"#] {
        assert!(page.contains(path), "{page}");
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
fn an_experiment_gives_json_and_a_chart() {
    let home = Home::new();
    let words = "simulate placement --drives 6 --width 4 --compare 1 --svg";
    assert!(home.json(&format!("{words} chart.svg"), 0)["alpha"].is_number());
    let chart = fs::read_to_string(home.path("chart.svg")).unwrap();
    assert!(chart.contains("<svg"));
    home.refuses(&format!("{words} absent/chart.svg"), 8, "--svg");
}
