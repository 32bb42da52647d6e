"""mendfs, with nothing set but the policy and the drives' size."""

import json
from pathlib import Path

from host import run
from system import Content, System


class Mendfs(System):
    def __init__(self, name: str, root: Path, binary: Path, policy: str) -> None:
        super().__init__(name, root)
        self.policy = policy
        self.command: list[str | Path] = ["env", f"MENDFS_STATE_DIR={self.root / 'state'}", binary]

    def create(self, content: Content, drive_bytes: int) -> None:
        options = ["--policy", self.policy, "--capacity", str(drive_bytes)]
        run(*self.command, "create", *self.drives, *options)

    def mount(self) -> None:
        self.serve(*self.command, "mount", "-f", *self.drives, self.top)

    def mount_without_two_drives(self) -> None:
        """Read-only, so that the two are still current afterwards."""
        self.serve(*self.command, "mount", "-f", "-o", "ro", *self.drives[2:], self.top)

    def unmount(self) -> None:
        self.note_memory()
        run(*self.command, "unmount", self.top)
        self.stop_daemon()

    def rebuild(self) -> None:
        run(*self.command, "repair", *self.drives, "--full", "--onto", self.drives[0])

    def raw_bytes(self) -> int:
        return int(json.loads(run(*self.command, "status", "--json", *self.drives))["raw_bytes"])
