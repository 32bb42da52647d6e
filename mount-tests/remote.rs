//! Pools among other filesystems: on sshfs, and inside pools.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

/// The directory `exported`, mounted at `remote` through an SFTP server on a pipe.
struct Sshfs {
    client: Process,
    server: Pid,
}

impl Sshfs {
    fn mount(scratch: &Scratch) -> Sshfs {
        // In the place of ssh, so the host's name is never used.
        let script = r#"
            mkdir -p exported remote
            printf '#!/bin/sh\necho $$ > %s\nexec /usr/lib/openssh/sftp-server\n' \
                "$PWD/server.pid" > server
            chmod +x server
            exec sshfs -f -o ssh_command="$PWD/server" "pipe:$PWD/exported" remote"#;
        let client = scratch.shell(script).start();
        eventually("sshfs mounts", || is_mounted(&scratch.path("remote")));
        fs::metadata(scratch.path("remote")).unwrap();
        let pid = fs::read_to_string(scratch.path("server.pid")).unwrap();
        let server = Pid::from_raw(pid.trim().parse().unwrap()).unwrap();
        Sshfs { client, server }
    }

    fn disconnect(self, scratch: &Scratch) {
        kill_process(self.server, Signal::KILL).unwrap();
        self.client.wait();
        if is_mounted(&scratch.path("remote")) {
            scratch.shell("umount --lazy remote").succeeds();
        }
    }
}

#[test]
fn drives_on_sshfs_may_disconnect_mid_write_and_catch_up() {
    let scratch = Scratch::new();
    let sshfs = Sshfs::mount(&scratch);
    let mut pool = Pool::plan(&scratch, "pool", 6);
    pool.drives[0] = scratch.path("remote/d1");
    pool.drives[1] = scratch.path("remote/d2");
    pool.offline("create").args(["--policy", "h"]).succeeds();
    pool.mount();
    let tree = pool.add_sample("before");
    pool.unmount();
    pool.assert_survives_losing(&[2, 3], &tree);

    pool.mount();
    write_noise(&scratch.path("noise"), 24);
    let exported = [scratch.path("exported/d1")];
    let before_bytes = used_bytes(&exported);
    // The second half waits for the disconnection, so that it falls inside the write.
    let script = "
        { head -c 20M noise; until [ -e cut ]; do sleep 0.01; done; tail -c 4M noise; } |
            dd of=pool/mnt/noise bs=1M conv=fsync";
    let writer = scratch.shell(script).start();
    eventually("data reaches the server", || {
        used_bytes(&exported) > before_bytes + MIB as u64
    });
    sshfs.disconnect(&scratch);
    fs::write(scratch.path("cut"), "").unwrap();
    writer.wait().exits(0);
    let tree = pool.add_sample("after");
    assert_eq!(pool.status()["health"], "degraded");
    pool.unmount();

    let _sshfs = Sshfs::mount(&scratch);
    pool.repair(&[]);
    pool.fsck(0);
    pool.assert_survives_losing(&[2, 3], &tree);
    pool.mount();
    scratch.shell("cmp noise pool/mnt/noise").succeeds();
    pool.unmount();
}

#[test]
fn pool_of_pools_survives_two_whole_pools_and_two_drives_of_each_other() {
    let scratch = Scratch::new();
    let mut inner = ["a", "b", "c", "d"].map(|name| Pool::plan(&scratch, name, 4));
    for pool in &mut inner {
        pool.offline("create").args(["--policy", "h"]).succeeds();
        pool.mount();
    }
    let mut outer = Pool::plan(&scratch, "outer", 0);
    outer.drives = inner.iter().map(|pool| pool.path("drive")).collect();
    outer.offline("create").args(["--policy", "h"]).succeeds();
    outer.mount();
    let tree = outer.add_sample("sample");
    outer.unmount();
    outer.fsck(0);

    for pool in &mut inner {
        pool.unmount();
        pool.destroy(&[0, 2]);
        pool.forget_state();
    }
    inner[1].mount();
    inner[3].mount();
    outer.forget_state();
    outer.assert_holds(&tree);
}
