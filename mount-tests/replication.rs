//! Replication between real pools: mounted or not, through files, and through a real sshd.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::*;

/// A pool with a name, which [`Scratch::shell`] knows.
fn named(scratch: &Arc<Scratch>, name: &str, drives: usize, flags: &[&str]) -> Pool {
    let mut pool = Pool::plan(scratch, name, drives);
    pool.state_dir = scratch.path("state");
    pool.offline("create")
        .args(["--name", name])
        .args(flags)
        .succeeds();
    pool
}

/// `home` on four drives, which is mounted and has the sample tree, and an empty `backup` on one.
fn pair() -> (Pool, Pool, Tree) {
    let scratch = Scratch::new();
    let mut home = named(&scratch, "home", 4, &[]);
    let backup = named(
        &scratch,
        "backup",
        1,
        &["--redundancy", "0", "--compression", "zstd"],
    );
    home.mount();
    let tree = home.add_sample("sample");
    (home, backup, tree)
}

/// `mendfs` with these words, run where no directory has a pool's name.
fn mendfs(pool: &Pool, words: &str) -> Command {
    pool.scratch
        .shell(&format!("cd bin && exec mendfs {words}"))
}

#[track_caller]
fn replicate(pool: &Pool, words: &str) -> Value {
    mendfs(pool, &format!("replicate {words} --json"))
        .succeeds()
        .json()
}

fn count(list: &Value) -> usize {
    list.as_array().unwrap().len()
}

#[test]
fn a_replica_shows_each_snapshot_and_takes_no_change() {
    let (mut home, mut backup, first) = pair();
    mendfs(&home, "snapshot create home monday").succeeds();
    let script = "mkdir share cache; echo kept > share/file; echo dropped > cache/file
        mendfs dataset create share quota=1G compression=zstd:5
        mendfs dataset create cache snapshots=off";
    home.scratch
        .shell(&format!("cd home/mnt; {script}"))
        .succeeds();
    let report = replicate(&home, "home backup --dry-run");
    assert_eq!(
        (&report["snapshots"], &report["new_snapshot"]),
        (&json!(["monday"]), &json!(true))
    );
    assert_eq!(backup.status()["role"], "primary");
    let report = replicate(&home, "home backup --verify data");
    assert_eq!(
        (count(&report["snapshots"]), &report["base"]),
        (2, &Value::Null)
    );
    assert_eq!(
        (&report["verified"], &report["differences"]),
        (&json!("data"), &json!([]))
    );

    backup.mount();
    first.assert_matches(&backup.path("monday"));
    backup
        .shell(
            "grep -q kept latest/share/file; test -z \"$(ls latest/cache)\"; ls | grep -qx latest",
        )
        .succeeds();
    backup.shell("touch new").run().exits(1).says("Read-only");
    mendfs(&home, "snapshot create backup mine")
        .run()
        .is_refused()
        .says("it is a replica");
    mendfs(&home, "snapshot rollback backup monday")
        .run()
        .is_refused()
        .says("it is a replica");
    let datasets = mendfs(&home, "dataset list backup --json")
        .succeeds()
        .json();
    assert_eq!(datasets["datasets"][0]["snapshots"], "off");
    assert_eq!(datasets["datasets"][1]["quota_bytes"], 1 << 30);
    assert!(backup.available_bytes() > 0);

    home.shell("rm cache/file; mv sample moved; cp --reflink=auto -a moved/. copy")
        .succeeds();
    let second = Tree::read(&home.mountpoint);
    home.unmount();
    let last = replicate(&home, "home backup");
    assert_eq!(last["base"], report["snapshots"][1]);
    second.assert_matches(&backup.path("latest/"));
    mendfs(&home, "replicate home backup")
        .succeeds()
        .says("up to date");

    let (status, name) = (home.status(), &last["snapshots"][0]);
    assert_eq!(
        (&status["role"], &backup.status()["role"]),
        (&json!("primary"), &json!("replica"))
    );
    assert_eq!(
        (&status["peers"][0]["name"], &status["peers"][0]["snapshot"]),
        (&json!("backup"), name)
    );
    let listed = mendfs(&home, "snapshot list home --json").succeeds().json();
    assert_eq!(listed["snapshots"][1]["held_for"], json!(["backup"]));
    mendfs(&home, &format!("snapshot delete home {name}"))
        .run()
        .is_refused()
        .says("is held");
    mendfs(&home, "replica forget home backup").succeeds();
    assert_eq!(home.status()["peers"], json!([]));
    backup.unmount();
    backup.fsck(0);
}

#[test]
fn an_empty_pool_that_is_mounted_becomes_a_replica_in_place() {
    let (home, mut backup, tree) = pair();
    backup.mount();
    replicate(&home, "home backup");
    tree.assert_matches(&backup.path("latest/"));
    assert_eq!(backup.status()["role"], "replica");
    let tree = home.add_noise("more", 1, 1);
    replicate(&home, "home backup");
    tree.assert_matches(&backup.path("latest/"));
    backup.unmount();
    assert!(!is_mounted(&backup.mountpoint));
}

#[test]
fn a_run_goes_on_after_its_command_or_either_daemon_has_ended() {
    let (mut home, mut backup, _) = pair();
    replicate(&home, "home backup");
    backup.mount();
    let before = Tree::read(&backup.path("latest/"));
    let tree = home.add_noise("large", 1, 96);
    for round in 0..4 {
        let stored_bytes = || used_bytes(&backup.drives);
        let goal_bytes = stored_bytes() + 12 * MIB as u64;
        let run = mendfs(&home, "replicate home backup --limit 10M").start();
        eventually("some of it has arrived", || stored_bytes() > goal_bytes);
        match round {
            0 => run.signal(Signal::INT),
            1 => backup.unmount(),
            2 => backup.kill(),
            _ => home.kill(),
        }
        run.wait().exits(8);
        match round {
            0 => {}
            1 | 2 => backup.mount(),
            _ => home.mount(),
        }
        before.assert_matches(&backup.path("latest/"));
    }
    let report = replicate(&home, "home backup --verify data");
    assert_eq!(report["resumed"], true);
    assert!(number(&report, "sent_bytes") < 72 * MIB as u64, "{report}");
    tree.assert_matches(&backup.path("latest/"));
}

#[test]
fn failing_over_and_back_keeps_what_both_pools_wrote() {
    let (mut home, mut backup, _) = pair();
    replicate(&home, "home backup");
    let diverged = home.add_noise("never-sent", 1, 1);
    mendfs(&home, "replica demote home")
        .run()
        .is_refused()
        .says("unmount it first");
    home.unmount();
    mendfs(&home, "replica promote backup").succeeds();
    backup.mount();
    let tree = backup.add_noise("meanwhile", 1, 1);
    mendfs(&home, "replicate home backup")
        .run()
        .exits(8)
        .says("is no replica");
    mendfs(&home, "replicate backup home")
        .run()
        .exits(8)
        .says("mendfs replica demote");

    let demoted = mendfs(&home, "replica demote home --json")
        .succeeds()
        .json();
    let report = replicate(&home, "backup home --verify data");
    assert!(number(&report, "sent_bytes") < 2 * MIB as u64, "{report}");
    home.mount();
    tree.assert_matches(&home.path("latest/"));
    diverged.assert_matches(&home.path(demoted["saved_as"].as_str().unwrap()));
    home.unmount();
    mendfs(&home, "replica promote home").succeeds();
    home.mount();
    tree.assert_matches(&home.mountpoint);
    home.add_noise("again", 1, 1);
}

#[test]
fn streams_go_through_files_and_pipes_between_pools_with_different_keys() {
    let scratch = Scratch::new();
    scratch
        .shell("echo first secret > one.key; echo second secret > two.key")
        .succeeds();
    let [one, two] = ["one.key", "two.key"].map(|name| scratch.path(name).display().to_string());
    let mut home = named(&scratch, "home", 2, &["--encrypt", "--key-file", &one]);
    let mut backup = named(&scratch, "backup", 2, &["--encrypt", "--key-file", &two]);
    home.mount_with(&["--key-file", &one]);
    home.add_sample("sample");
    let script = "cd bin
        mendfs snapshot create home a; echo more > ../home/mnt/more; mendfs snapshot create home b
        mendfs send home a > ../a.stream
        ! head -c 100000 ../a.stream | mendfs receive backup --key-file ../two.key
        mendfs receive backup --key-file ../two.key < ../a.stream
        mendfs send home b --from a | mendfs receive backup --key-file ../two.key";
    scratch.shell(script).succeeds().says("cut short");
    let tree = home.add_noise("last", 1, 1);
    home.unmount();
    replicate(
        &home,
        "home backup --key-file ../one.key --replica-key-file ../two.key",
    );
    assert_eq!(backup.status()["role"], Value::Null);
    backup.mount_with(&["--key-file", &two]);
    tree.assert_matches(&backup.path("latest/"));
}

#[test]
fn a_repair_brings_back_from_the_replica_what_the_pool_has_lost() {
    let (mut home, _backup, _) = pair();
    let tree = home.add_noise("large", 2, 6);
    replicate(&home, "home backup");
    home.unmount();
    home.drives
        .iter()
        .for_each(|drive| flip_bytes(drive, 256 * KIB));
    assert!(count(&home.fsck(4)["lost_files"]) > 0);
    mendfs(&home, "repair home --from backup")
        .succeeds()
        .says("Fetched");
    home.fsck(0);
    home.mount();
    tree.assert_matches(&home.mountpoint);
}

#[test]
fn the_timers_program_verifies_once_a_week() {
    let (home, _backup, _) = pair();
    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/timed-replicate");
    let verified = || {
        let script = format!("'{program}' stamp --json -- :home :backup");
        home.scratch.shell(&script).succeeds().json()["verified"].clone()
    };
    assert_eq!([verified(), verified()], [json!("tree"), Value::Null]);
    for date in ["8 days ago", "2100-01-01"] {
        home.scratch
            .shell(&format!("touch -d '{date}' stamp"))
            .succeeds();
        assert_eq!(verified(), "tree");
    }
}

#[test]
fn a_dry_run_foresees_what_a_read_only_mount_prevents() {
    let (mut home, mut backup, _) = pair();
    replicate(&home, "home backup");
    home.shell("echo more > new").succeeds();
    home.unmount();
    assert_eq!(
        replicate(&home, "home backup --dry-run")["new_snapshot"],
        true
    );
    let dry_run = |pool: &Pool| mendfs(pool, "replicate home backup --dry-run").run();
    home.mount_with(&["-o", "ro"]);
    dry_run(&home).exits(4).says("stay behind");
    home.unmount();
    backup.mount_with(&["-o", "ro"]);
    dry_run(&home).exits(8).says("is read-only");
}

#[test]
fn one_signal_ends_a_run_whose_far_side_has_stalled() {
    let (home, _backup, _) = pair();
    let far =
        "far() { { dd bs=1 count=2000; touch ../stalled; cat >/dev/null; } | mendfs serve; }; far";
    let run = mendfs(&home, &format!("replicate home nas:backup --ssh '{far}'")).start();
    eventually("it has stalled", || home.scratch.path("stalled").exists());
    run.signal(Signal::TERM);
    run.wait().exits(8);
}

/// An sshd on loopback, with three keys for root: `any`, and `push` and `pull` with forced commands.
struct Sshd {
    port: u16,
    _server: Process,
}

impl Sshd {
    fn start(scratch: &Scratch) -> Sshd {
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        // The test has mounts of its own, so this /run is seen by nobody else.
        let script = r#"
            mount -t tmpfs -o mode=755 run /run; mkdir /run/sshd
            for key in host any push pull; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            { cat any.pub
              echo "restrict,command=\"mendfs serve backup --allow receive\" $(cat push.pub)"
              echo "restrict,command=\"mendfs serve home --allow send\" $(cat pull.pub)"
            } > authorized
            echo "[127.0.0.1]:$PORT $(cat host.pub)" > known
            exec /usr/sbin/sshd -D -e -f /dev/null -o ListenAddress=127.0.0.1:$PORT -h "$PWD/host" \
                -o PidFile=none -o StrictModes=no -o UsePAM=yes -o AuthorizedKeysFile="$PWD/authorized" \
                -o PasswordAuthentication=no -o KbdInteractiveAuthentication=no \
                -o "SetEnv=PATH=$PATH MENDFS_STATE_DIR=$MENDFS_STATE_DIR""#;
        let mut server = scratch.shell(script).env("PORT", port.to_string()).start();
        eventually("sshd listens", || {
            server.has_ended() || TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        assert!(!server.has_ended(), "{}", server.log());
        Sshd {
            port,
            _server: server,
        }
    }

    /// The flag with which a command in `bin` gets there.
    fn with(&self, key: &str) -> String {
        let options =
            "-F none -o BatchMode=yes -o IdentitiesOnly=yes -o UserKnownHostsFile=../known";
        format!("--ssh 'ssh {options} -p {} -i ../{key}'", self.port)
    }
}

#[test]
fn ssh_carries_it_in_both_directions_and_forced_commands_limit_each_key() {
    let (mut home, mut backup, first) = pair();
    let sshd = Sshd::start(&home.scratch);
    let [any, push, pull] = ["any", "push", "pull"].map(|key| sshd.with(key));
    replicate(
        &home,
        &format!("home root@127.0.0.1:backup {any} --verify data"),
    );
    backup.mount();
    first.assert_matches(&backup.path("latest/"));
    for (index, words) in [
        format!("home 127.0.0.1:backup {push}"),
        format!("127.0.0.1:home backup {pull}"),
        format!("127.0.0.1:home 127.0.0.1:backup {any}"),
    ]
    .iter()
    .enumerate()
    {
        let tree = home.add_noise(&format!("round{index}-"), 1, 3);
        assert_eq!(
            count(&replicate(&home, &format!("{words} --verify tree"))["snapshots"]),
            1
        );
        tree.assert_matches(&backup.path("latest/"));
    }

    let _other = named(&home.scratch, "other", 2, &[]);
    let marker = home.scratch.path("marker");
    for (words, cause) in [
        (
            format!("127.0.0.1:backup other {push}"),
            "served only to receive",
        ),
        (
            format!("home 127.0.0.1:other {push}"),
            "this key is for pool backup",
        ),
        (format!("home 127.0.0.1:nothing {any}"), "nothing"),
        (
            format!("home '127.0.0.1:; touch {}' {any}", marker.display()),
            "touch",
        ),
        (format!("{any} -- home -v:backup"), "is not a host's name"),
        (
            "home 127.0.0.1:backup --ssh false".to_owned(),
            "didn't answer",
        ),
        (
            "home 127.0.0.1:backup --ssh 'echo Welcome to this machine; true'".to_owned(),
            "no mendfs stream",
        ),
    ] {
        mendfs(&home, &format!("replicate {words}"))
            .run()
            .exits(8)
            .is_refused()
            .says(cause);
    }
    assert!(fs::metadata(marker).is_err());

    let tree = home.add_noise("last", 1, 40);
    home.unmount();
    let goal_bytes = used_bytes(&backup.drives) + 12 * MIB as u64;
    let run = mendfs(
        &home,
        &format!("replicate 127.0.0.1:home backup {pull} --limit 10M"),
    )
    .start();
    eventually("some of it has arrived", || {
        used_bytes(&backup.drives) > goal_bytes
    });
    drop(run);
    assert_eq!(
        replicate(&home, &format!("127.0.0.1: backup {pull}"))["resumed"],
        true
    );
    tree.assert_matches(&backup.path("latest/"));
}
