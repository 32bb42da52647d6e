//! A pool behind a real smbd, on loopback.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use crate::harness::*;

/// A guest share of `pool/mnt/share` on loopback, with all its files in `samba`.
fn samba_config(scratch: &Scratch, port: u16, settings: &str) -> String {
    let (home, share) = (scratch.dir("samba"), scratch.path("pool/mnt/share"));
    let (home, share) = (home.display(), share.display());
    format!(
        "[global]
        server role = standalone server
        interfaces = 127.0.0.1
        bind interfaces only = yes
        smb ports = {port}
        disable netbios = yes
        multicast dns register = no
        load printers = no
        disable spoolss = yes
        map to guest = bad user
        log file = {home}/log
        private dir = {home}
        lock directory = {home}
        state directory = {home}
        cache directory = {home}
        pid directory = {home}
        ncalrpc dir = {home}/rpc
        [share]
        path = {share}
        guest ok = yes
        read only = no
        {settings}
        "
    )
}

struct Samba {
    _smbd: Process,
    port: u16,
}

impl Samba {
    /// `settings` are further lines for the share.
    fn start(scratch: &Scratch, settings: &str) -> Samba {
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let config = scratch.path("smb.conf");
        fs::write(&config, samba_config(scratch, address.port(), settings)).unwrap();
        let mut smbd = Command::new("smbd");
        let mut smbd = smbd
            .args(["--foreground", "--no-process-group", "-s"])
            .arg(&config)
            .start();
        eventually("smbd listens", || {
            smbd.has_ended() || TcpStream::connect(address).is_ok()
        });
        assert!(!smbd.has_ended(), "{}", smbd.wait());
        Samba {
            _smbd: smbd,
            port: address.port(),
        }
    }

    fn client(&self, scratch: &Scratch, commands: &str) -> Outcome {
        let mut client = Command::new("smbclient");
        client.args([
            "//127.0.0.1/share",
            "-N",
            "-s",
            "smb.conf",
            "-p",
            &self.port.to_string(),
        ]);
        client
            .args(["-c", commands])
            .current_dir(scratch.root())
            .succeeds()
    }
}

#[test]
fn samba_copies_a_tree_in_and_out() {
    let mut pool = Pool::create(&[]);
    pool.mount_with(&["-o", "allow_other"]);
    let scratch = pool.scratch.clone();
    let set_up = "install -d -o nobody pool/mnt/share; mkdir in out; cp -r /usr/include/rdma in";
    scratch.shell(set_up).succeeds();
    write_noise(&scratch.path("in/noise"), 8);

    let samba = Samba::start(&scratch, "");
    samba.client(
        &scratch,
        "recurse; prompt; lcd in; mput *; lcd ../out; mget *",
    );
    scratch.shell("diff -r in out").succeeds();
    drop(samba);
    eventually("smbd lets go", || {
        scratch.shell("umount pool/mnt").run().code == Some(0)
    });
    pool.await_exit().exits(0);
    pool.mount();
    scratch.shell("diff -r in pool/mnt/share").succeeds();
}

#[test]
fn samba_shows_a_datasets_quota_as_the_size_of_the_share_and_stops_at_it() {
    let mut pool = Pool::create(&[]);
    pool.mount_with(&["-o", "allow_other"]);
    let scratch = pool.scratch.clone();
    pool.shell("install -d -o nobody share").succeeds();
    pool.mendfs("dataset")
        .arg("create")
        .arg(pool.path("share"))
        .arg("quota=10M")
        .succeeds();
    write_noise(&scratch.path("noise"), 6);

    let samba = Samba::start(&scratch, "");
    samba
        .client(&scratch, "put noise first; ls")
        .says("10240 blocks of size 1024. 4092 blocks available");
    samba
        .client(&scratch, "put noise second; ls")
        .says("NT_STATUS_DISK_FULL");
    samba.client(&scratch, "del second; del first; put noise third");
    scratch.shell("cmp noise pool/mnt/share/third").succeeds();
}

/// With the lines that docs/snapshots.md gives.
#[test]
fn samba_shows_scheduled_snapshots_as_previous_versions_and_copies_by_sharing() {
    let mut pool = Pool::create(&[]);
    let scratch = pool.scratch.clone();
    let shown = scratch.path("snapshots");
    pool.mount_with(&["-o", &format!("allow_other,snapshots={}", shown.display())]);
    pool.shell("install -d -o nobody share; echo old > share/note")
        .succeeds();
    pool.add_noise("share/large", 1, 8);
    pool.online("set").arg("snapshots=hourly:24").succeeds();
    eventually("the schedule takes one", || pool.status()["snapshots"] == 1);
    let name = fs::read_dir(&shown)
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .file_name();
    let name = name.to_str().unwrap();
    fs::write(pool.path("share/note"), "new").unwrap();

    let manual = include_str!("../docs/snapshots.md").lines().map(str::trim);
    let lines =
        manual.filter(|line| line.starts_with("vfs objects") || line.starts_with("shadow:"));
    let settings = Vec::from_iter(lines)
        .join("\n")
        .replace("/srv/snapshots", shown.to_str().unwrap())
        .replace("/srv/pool", pool.mountpoint.to_str().unwrap());
    let samba = Samba::start(&scratch, &settings);
    samba.client(&scratch, "allinfo note").says(name);
    samba.client(&scratch, &format!("get {name}/note then; get note now"));
    assert_eq!(scratch.shell("cat then now").succeeds().stdout, "old\nnew");

    samba.client(&scratch, "scopy large0 copy");
    pool.shell("cmp share/large0 share/copy; sync .").succeeds();
    assert!(number(&pool.status(), "compressed_bytes") < 9 * MIB as u64);
}
