//! Encrypted pools, and the ways in which their owners give, change and lose their keys.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

/// A file that holds a secret, by its path.
fn saved(pool: &Pool, name: &str, secret: impl AsRef<[u8]>) -> String {
    let path = pool.scratch.path(name);
    fs::write(&path, secret).unwrap();
    path.to_str().unwrap().into()
}

fn recovery_key(outcome: &Outcome) -> String {
    let is_key = |word: &&str| word.len() == 47 && word.matches('-').count() == 7;
    outcome
        .stderr
        .split_whitespace()
        .find(is_key)
        .unwrap()
        .into()
}

/// A pool named `vault`, the file with its key, and its recovery key.
fn encrypted(flag: &str) -> (Pool, String, String) {
    let pool = Pool::plan(&Scratch::new(), "pool", 6);
    let key = saved(&pool, "key", noise(1, 32));
    let made = pool
        .offline("create")
        .args([flag, "--name", "vault", "--key-file", &key])
        .succeeds();
    let recovery = recovery_key(&made);
    (pool, key, recovery)
}

fn key_command(pool: &Pool, verb: &str, key: &str) -> Command {
    let mut command = pool.mendfs("key");
    command.args([verb, "vault", "--json", "--key-file", key]);
    command
}

fn names(report: &Value) -> Vec<&str> {
    let slots = report["slots"].as_array().unwrap();
    slots
        .iter()
        .map(|slot| slot["name"].as_str().unwrap())
        .collect()
}

/// Runs a command at a terminal, and types each line once a question has been asked.
fn typed(pool: &Pool, line: &str, answers: &[&str]) -> Outcome {
    let script = r#"line=$1; shift; : >screen
        for answer; do
            asked=$((asked + 1))
            until [ "$(grep -c 'assphrase.*: \|again: ' screen)" -ge $asked ]; do sleep 0.1; done
            sleep 0.3; echo "$answer"
        done | script -qefc "$line" /dev/null | tee screen"#;
    let mut command = Command::new("bash");
    command
        .args(["-o", "pipefail", "-c", script, "-", line])
        .args(answers);
    command
        .current_dir(pool.scratch.root())
        .env("PATH", pool.scratch.search_path());
    command.env("MENDFS_STATE_DIR", &pool.state_dir).run()
}

#[test]
fn a_pool_opens_by_file_command_credential_or_recovery_key_and_by_nothing_else() {
    let (mut pool, key, recovery) = encrypted("--encrypt=chacha");
    pool.mount_with(&["--key-file", &key]);
    let tree = pool.add_sample("sample");
    let keys = &pool.status()["encryption"];
    assert_eq!(
        (&keys["cipher"], &keys["locked"], names(keys)),
        (&json!("chacha"), &json!(false), vec!["key1", "recovery"])
    );
    pool.unmount();

    let (before, wrong) = (pool.drive_trees(), saved(&pool, "wrong", noise(2, 32)));
    pool.mount_command()
        .args(["--key-file", &wrong])
        .run()
        .exits(8)
        .says("none of the keys");
    let spaced = saved(&pool, "spaced", "secret \n");
    pool.mount_command()
        .args(["--key-file", &spaced])
        .run()
        .says("ends with spaces");
    pool.mount_command()
        .args(["--key-command", "false"])
        .run()
        .exits(8)
        .says("gave no key");
    pool.scratch.program("systemd-ask-password", "exit 1");
    pool.scratch
        .shell("setsid -w mendfs mount vault pool/mnt")
        .env("MENDFS_STATE_DIR", &pool.state_dir)
        .run()
        .exits(8)
        .says("key");
    before
        .iter()
        .zip(&pool.drives)
        .for_each(|(tree, drive)| tree.assert_matches(drive));

    let copied = saved(
        &pool,
        "copied",
        format!("\u{feff}{}\r\n", recovery.to_uppercase().replace('-', " ")),
    );
    for option in [
        format!("key_file={copied}"),
        format!("key_command=cat {key}"),
    ] {
        pool.mount_with(&["-o", &option]);
        tree.assert_matches(&pool.mountpoint);
        pool.unmount();
    }
    fs::copy(&key, pool.scratch.path("mendfs.vault")).unwrap();
    let credentials = pool.scratch.root().to_owned();
    pool.mount_by(
        pool.mount_command()
            .env("CREDENTIALS_DIRECTORY", credentials),
    );
    tree.assert_matches(&pool.mountpoint);

    let plain = Pool::create(&[]);
    plain
        .mount_command()
        .args(["--key-file", &key])
        .run()
        .exits(8)
        .says("isn't encrypted");
}

#[test]
fn a_passphrase_is_asked_for_twice_is_never_shown_and_is_the_same_typed_or_saved() {
    let pool = Pool::plan(&Scratch::new(), "pool", 6);
    let create = "mendfs create --name vault --encrypt pool/d1 pool/d2";
    typed(&pool, create, &["open sesame", "open sesami"])
        .exits(8)
        .says("differ");
    let made = typed(&pool, create, &["open sesame"; 2])
        .exits(0)
        .says("recovery key");
    assert!(!made.stdout.contains("sesame"), "{made}");
    let mount = "mendfs mount vault pool/mnt && touch pool/mnt/file && mendfs unmount pool/mnt";
    typed(&pool, mount, &["shut sesame", "open sesame"]).exits(0);
    let key = saved(&pool, "key", "open sesame\r\n");
    assert_eq!(
        key_command(&pool, "test", &key).succeeds().json()["name"],
        "key1"
    );
}

#[test]
fn it_is_checked_scrubbed_and_rebuilt_without_its_key() {
    let (mut pool, key, _) = encrypted("--encrypt");
    pool.mount_with(&["--key-file", &key]);
    let tree = pool.add_sample("sample");
    pool.sync();
    pool.kill();
    let status = pool.status();
    assert_eq!(
        (&status["files"], &status["encryption"]["locked"]),
        (&Value::Null, &json!(true))
    );
    assert_eq!(pool.fsck(0)["lost_files"], Value::Null);
    pool.repair(&[]);
    for lost in [[0, 1], [2, 3], [4, 5]] {
        pool.destroy(&lost);
        pool.repair(&lost);
    }
    pool.mount_with(&["--key-file", &key]);
    tree.assert_matches(&pool.mountpoint);
}

#[test]
fn keys_are_added_changed_removed_and_rotated_mounted_or_not() {
    let (mut pool, first, recovery) = encrypted("--encrypt=AES");
    let [second, third] = [2, 3].map(|seed| saved(&pool, &format!("key{seed}"), noise(seed, 64)));
    let recovery = saved(&pool, "recovery", recovery);
    key_command(&pool, "add", &first)
        .args(["--name", "laptop", "--new-key-file", &second])
        .succeeds();
    pool.mount_with(&["--key-file", &second]);
    let tree = pool.add_sample("sample");
    key_command(&pool, "change", &first)
        .args(["--new-key-file", &third])
        .succeeds();
    key_command(&pool, "test", &first).run().exits(8);
    let rotated = key_command(&pool, "rotate", &third)
        .args(["--keep-key-file", &recovery])
        .succeeds();
    let report = rotated.says("'laptop' is dropped").json();
    assert_eq!(
        (names(&report), number(&report, "old_key_bytes")),
        (vec!["key1", "recovery"], 0)
    );
    pool.kill();
    key_command(&pool, "test", &second).run().exits(8);
    let remove = |name: &str| {
        key_command(&pool, "remove", &recovery)
            .args(["--name", name])
            .run()
    };
    assert_eq!(names(&remove("key1").exits(0).json()), ["recovery"]);
    remove("recovery").exits(8).says("last key");
    pool.mount_with(&["--key-file", &recovery]);
    tree.assert_matches(&pool.mountpoint);
}

#[test]
fn a_mounted_pool_is_encrypted_in_place_and_no_secret_or_marker_reaches_its_files_or_its_log() {
    let mut pool = Pool::mounted(&[]);
    let tree = pool.add_sample("sample");
    let fill = "(for n in $(seq 999); do echo marker; head -c 999 /dev/urandom; done) > marker; sync marker";
    pool.shell(fill).succeeds();
    pool.mendfs("snapshot")
        .arg("create")
        .arg(&pool.mountpoint)
        .arg("marker")
        .succeeds();
    pool.shell("rm marker").succeeds();
    let search = |pool: &Pool| {
        pool.scratch
            .shell("grep -r -a -l -e marker -e sesame pool/d? pool/state")
            .run()
    };
    search(&pool).exits(0);
    let key = saved(&pool, "key", "open sesame");
    let done = pool
        .online("encrypt")
        .args(["--key-file", &key])
        .succeeds()
        .says("free space");
    search(&pool).exits(1);
    let limits = format!("/proc/{}/limits", pool.daemon().pid().as_raw_nonzero());
    let limits = fs::read_to_string(limits).unwrap();
    let cores = limits
        .lines()
        .find(|line| line.contains("core file"))
        .unwrap();
    assert_eq!(Vec::from_iter(cores.split_whitespace())[4..6], ["0", "0"]);
    let log = pool.daemon().log();
    assert!(
        !log.contains("sesame") && !log.contains(&recovery_key(&done)),
        "{log}"
    );
    pool.kill();
    pool.mount_with(&["--key-file", &key]);
    tree.assert_matches(&pool.mountpoint);
    pool.mendfs("snapshot")
        .arg("restore")
        .arg(&pool.mountpoint)
        .args(["marker", "marker"])
        .succeeds();
    pool.shell("test $(grep -ac marker marker) = 999")
        .succeeds();
}

#[test]
fn the_recovery_key_replaces_a_forgotten_secret_and_no_two_keys_share_one() {
    let (pool, forgotten, recovery) = encrypted("--encrypt");
    let (recovery, new) = (
        saved(&pool, "recovery", recovery),
        saved(&pool, "new", noise(2, 32)),
    );
    key_command(&pool, "change", &recovery)
        .args(["--new-key-file", &new])
        .succeeds();
    key_command(&pool, "test", &forgotten).run().exits(8);
    key_command(&pool, "add", &recovery)
        .args(["--new-key-file", &new])
        .run()
        .exits(8)
        .says("'key1' already");
}

#[test]
fn a_plain_pool_under_another_name_is_refused_for_the_credential_of_the_one_that_was_asked_for() {
    let pool = Pool::create(&["--name", "vault"]);
    saved(&pool, "mendfs.vault", noise(1, 32));
    let elsewhere = pool.scratch.path("elsewhere");
    pool.offline("set")
        .arg("name=other")
        .env("MENDFS_STATE_DIR", elsewhere)
        .succeeds();
    let mut mount = pool.mendfs("mount");
    mount
        .arg("vault")
        .arg(&pool.mountpoint)
        .env("CREDENTIALS_DIRECTORY", pool.scratch.root());
    mount.run().exits(8).says("isn't encrypted");
}
