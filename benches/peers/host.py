"""Running commands and daemons, and putting the machine in the same state before each timing."""

import errno
import os
import re
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

MIB = 1 << 20
POLL_SECONDS = 0.01


class Failure(Exception):
    """Ends the run with a message."""


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode != 0:
        said = (done.stderr or done.stdout).strip()[-1000:]
        raise Failure(f"`{' '.join(map(str, command))}` exited with {done.returncode}: {said}")
    return done.stdout


def wait_until(holds: Callable[[], bool], what: str, limit_seconds: float = 60) -> None:
    deadline = time.monotonic() + limit_seconds
    while not holds():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting for {what}")
        time.sleep(POLL_SECONDS)


def sync(directory: Path) -> None:
    run("sync", "--file-system", directory)


def warm(directory: Path) -> None:
    """Brings the files below into the page cache. SnapRAID evicts what it has read."""
    buffer = bytearray(MIB)
    for parent, _, names in os.walk(directory):
        for path in (Path(parent, name) for name in names):
            if path.is_symlink() or not path.is_file():
                continue
            with path.open("rb", buffering=0) as file:
                try:
                    while True:
                        file.seek(file.tell(), os.SEEK_DATA)
                        file.readinto(buffer)
                except OSError as error:
                    if error.errno != errno.ENXIO:
                        raise


class Daemon:
    """A server in the foreground, as our own child."""

    def __init__(self, log: Path, *command: str | Path) -> None:
        self.log = log
        with log.open("wb") as output:
            # In a session of its own, so that Ctrl-C leaves it for us to stop in order.
            self.process = subprocess.Popen(
                command, stdout=output, stderr=output, start_new_session=True
            )

    def wait_until(self, ready: Callable[[], bool]) -> None:
        ended = self.process.poll
        wait_until(lambda: ready() or ended() is not None, "a daemon to start")
        if ended() is not None:
            raise Failure(f"a daemon ended at once: {self.log.read_text().strip()}")

    def peak_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        peak = re.search(r"VmHWM:\s*(\d+)", status)
        return int(peak[1]) * 1024 if peak else 0

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(30)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
