"""What the benchmark asks of each system. Each has six drives, and survives the loss of two."""

import enum
import os
import shutil
import subprocess
from abc import ABC, abstractmethod
from pathlib import Path

from host import Daemon, sync

DRIVES = 6
DATA_DRIVES = 4


class Content(enum.Enum):
    """What a pool is for, so that a peer can have the settings that suit it."""

    NOISE = enum.auto()
    TEXT = enum.auto()
    TREE = enum.auto()


class System(ABC):
    def __init__(self, name: str, root: Path) -> None:
        self.name = name
        self.root = root / name
        self.top = self.root / "mount"
        self.store = self.root / "drives"
        self.drives = [self.store / f"d{index}" for index in range(DRIVES)]
        self.daemon: Daemon | None = None
        self.peak_bytes = 0

    def start(self, content: Content, drive_bytes: int) -> None:
        """Leaves an empty pool mounted at `top`, in place of any earlier one."""
        self.destroy()
        for directory in [self.top, *self.drives]:
            directory.mkdir(parents=True)
        self.create(content, drive_bytes)
        self.mount()

    @abstractmethod
    def create(self, content: Content, drive_bytes: int) -> None: ...

    @abstractmethod
    def mount(self) -> None: ...

    @abstractmethod
    def unmount(self) -> None: ...

    def mount_for_mappings(self) -> None:
        """Mounts so that files can be mapped into memory."""
        self.mount()

    def settle(self) -> None:
        """Unmounts, and returns once all that was written is durable and protected."""
        self.unmount()
        sync(self.root)

    def lose_drive(self) -> None:
        """Empties the first drive of an unmounted pool, ready for `rebuild`."""
        shutil.rmtree(self.drives[0])
        self.drives[0].mkdir()

    @abstractmethod
    def rebuild(self) -> None:
        """Leaves the pool whole and unmounted."""

    def serve(self, *command: str | Path) -> None:
        self.daemon = Daemon(self.root / "daemon.log", *command)
        self.daemon.wait_until(lambda: os.path.ismount(self.top))

    def note_memory(self) -> None:
        if self.daemon:
            self.peak_bytes = max(self.peak_bytes, self.daemon.peak_bytes())

    def stop_daemon(self) -> None:
        if self.daemon:
            self.daemon.stop()
            self.daemon = None

    def destroy(self) -> None:
        """Works from any state."""
        if not self.root.exists():
            return
        subprocess.run(["fusermount3", "-uzq", self.top], capture_output=True, check=False)
        self.stop_daemon()
        shutil.rmtree(self.root)
