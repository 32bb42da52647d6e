"""zfs-fuse, with raidz2 over six sparse files.

Its socket and lock have fixed paths, so a machine can run only one daemon. We
use none but our own.
"""

import os
import shutil
import subprocess
import time
from pathlib import Path

from host import Daemon, Failure, run
from system import Content, System

POOL = "mendfs-bench"
RUNTIME_DIRECTORIES = (Path("/var/run/zfs"), Path("/var/lock/zfs"))
KNOWN_POOLS = Path("/var/lib/zfs/zpool.cache")
DAEMON = (
    "zfs-fuse --no-daemon --no-kstat-mount --max-arc-size 1024 --fuse-attr-timeout 3600 "
    "--fuse-entry-timeout 3600 --fuse-mount-options default_permissions,big_writes"
)
RESILVER_POLL_SECONDS = 0.1


def check_zfs_is_unused() -> None:
    way_out = "or leave zfs out with --systems"
    if os.geteuid() != 0:
        raise Failure(f"zfs-fuse needs root; use sudo, {way_out}")
    if subprocess.run(["pidof", "zfs-fuse"], capture_output=True, check=False).returncode == 0:
        raise Failure(f"a zfs-fuse daemon is running; stop it, {way_out}")
    if KNOWN_POOLS.exists():
        raise Failure(f"zfs-fuse would open the pools in {KNOWN_POOLS}; export them, {way_out}")


def answers() -> bool:
    return subprocess.run(["zpool", "list"], capture_output=True, check=False).returncode == 0


class Zfs(System):
    def __init__(self, name: str, root: Path) -> None:
        super().__init__(name, root)
        self.files = [self.store / f"{drive.name}.img" for drive in self.drives]
        self.spare = self.store / "spare.img"
        self.made: list[Path] = []

    def create(self, content: Content, drive_bytes: int) -> None:
        check_zfs_is_unused()
        self.made = [path for path in RUNTIME_DIRECTORIES if not path.exists()]
        self.daemon = Daemon(self.root / "daemon.log", *DAEMON.split())
        self.daemon.wait_until(answers)
        for path in [*self.files, self.spare]:
            path.touch()
            os.truncate(path, drive_bytes)
        compression = "off" if content is Content.NOISE else "lzjb"
        options = f"-o cachefile=none -O atime=off -O compression={compression}".split()
        run("zpool", "create", *options, "-m", self.top, POOL, "raidz2", *self.files)

    def mount(self) -> None:
        if not os.path.ismount(self.top):
            run("zpool", "import", "-d", self.store, "-o", "cachefile=none", POOL)

    def unmount(self) -> None:
        """Exporting commits all that was written, and empties the ARC."""
        self.note_memory()
        run("zpool", "export", POOL)

    def lose_drive(self) -> None:
        self.files[0].unlink()
        self.mount()

    def rebuild(self) -> None:
        run("zpool", "replace", POOL, self.files[0], self.spare)
        while "resilver completed" not in run("zpool", "status", POOL):
            time.sleep(RESILVER_POLL_SECONDS)
        self.unmount()

    def stop_daemon(self) -> None:
        super().stop_daemon()
        while self.made:
            shutil.rmtree(self.made.pop(), ignore_errors=True)
