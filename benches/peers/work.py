"""One system's turn in one round. Rows that can share a pool do."""

import mmap
import os
import random
import shutil
import sqlite3
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from data import LargeFiles, path_of, write_plain
from host import MIB, Failure, run, sync, warm
from mendfs import Mendfs
from system import DATA_DRIVES, DRIVES, Content, System

PAGE_BYTES = 4096
ROOMY_DRIVE_BYTES = 1 << 40
REBUILD_FILL = 0.4
SMALLEST_DRIVE_BYTES = 128 * MIB

# A system's name and a work.
Key = tuple[str, str]


@dataclass(frozen=True)
class Inputs:
    noise: LargeFiles
    text: LargeFiles
    tree: Path
    operations: int


class Turn:
    def __init__(self, system: System, inputs: Inputs, wanted: set[Key], verify: bool) -> None:
        self.system = system
        self.inputs = inputs
        self.wanted = wanted
        self.verify = verify
        self.seconds: dict[Key, float] = {}

    def take(self) -> dict[Key, float]:
        try:
            if self.wants("write-random", "read", "read-degraded", "rebuild"):
                self.noise()
            if self.wants("write-text"):
                self.fill("write-text", Content.TEXT, self.inputs.text)
                self.check(self.inputs.text)
            if self.wants("rsync", "tar", "rsync-unchanged"):
                self.tree()
            if self.wants("random-read", "random-write", "fsync"):
                self.small_operations()
            if self.wants("sqlite", "mapped-write", "direct-read"):
                self.programs()
        finally:
            self.system.destroy()
        return self.seconds

    def wants(self, *works: str) -> bool:
        return any((self.system.name, work) in self.wanted for work in works)

    def time(self, work: str, *steps: Callable[[], object], name: str = "") -> None:
        """Does the steps, and keeps their time if a row wants it."""
        key = (name or self.system.name, work)
        sync(self.system.root)
        start = time.perf_counter()
        for step in steps:
            step()
        if key in self.wanted:
            self.seconds[key] = time.perf_counter() - start
            print(f"  {key[0]} {work}: {self.seconds[key]:.2f} s", file=sys.stderr)

    def time_after_mount(
        self, work: str, step: Callable[[], object], mount: Callable[[], None] | None = None
    ) -> None:
        if self.wants(work):
            warm(self.system.store)
            (mount or self.system.mount)()
            self.time(work, step)
            self.system.unmount()

    def fill(self, work: str, content: Content, files: LargeFiles) -> None:
        system = self.system
        system.start(content, ROOMY_DRIVE_BYTES)
        self.time(work, lambda: files.write(system.top), system.settle)
        if isinstance(system, Mendfs) and self.wants(work) and system.policy == "adaptive":
            self.plain(work, system.raw_bytes())

    def plain(self, work: str, raw_bytes: int) -> None:
        if ("plain", work) in self.wanted:
            top, source = self.system.root / "plain", self.inputs.noise.source
            top.mkdir()
            self.time(work, lambda: write_plain(top, source, raw_bytes, DRIVES), name="plain")
            shutil.rmtree(top)

    def check(self, files: LargeFiles, mount: Callable[[], None] | None = None) -> None:
        if self.verify:
            (mount or self.system.mount)()
            files.read(self.system.top, compare=True)
            self.system.unmount()

    def noise(self) -> None:
        system, files = self.system, self.inputs.noise
        self.fill("write-random", Content.NOISE, files)
        self.time_after_mount("read", lambda: files.read(system.top))
        if isinstance(system, Mendfs) and self.wants("read-degraded"):
            mount = system.mount_without_two_drives
            self.time_after_mount("read-degraded", lambda: files.read(system.top), mount)
            self.check(files, mount)
        if self.wants("rebuild"):
            self.rebuild()
        self.check(files)

    def rebuild(self) -> None:
        system, files = self.system, self.inputs.noise
        # The peers rebuild only what is in use. mendfs's modes depend on how full it is.
        if isinstance(system, Mendfs):
            drive_bytes = int(files.total_bytes / REBUILD_FILL / DATA_DRIVES)
            system.start(Content.NOISE, max(drive_bytes, SMALLEST_DRIVE_BYTES))
            files.write(system.top)
            system.settle()
        system.lose_drive()
        warm(system.store)
        self.time("rebuild", system.rebuild, lambda: sync(system.root))

    def tree(self) -> None:
        system, copy = self.system, self.system.top / "tree"

        def rsync(*flags: str) -> str:
            return run("rsync", "-a", *flags, f"{self.inputs.tree}/", copy)

        system.start(Content.TREE, ROOMY_DRIVE_BYTES)
        warm(self.inputs.tree)
        self.time("rsync", rsync, system.settle)
        # Given /dev/null, tar wouldn't read the files.
        self.time_after_mount("tar", lambda: run("tar", "-cf", "/dev/zero", "-C", copy, "."))
        self.time_after_mount("rsync-unchanged", rsync)
        if self.verify:
            system.mount()
            changes = rsync("--dry-run", "--checksum", "--itemize-changes").splitlines()
            # A leading dot marks a difference in attributes alone.
            if wrong := [change for change in changes if not change.startswith(".")]:
                raise Failure(f"{system.name} holds a wrong copy of the tree: {wrong[0]}")
            system.unmount()

    def small_operations(self) -> None:
        """On a file four times as large as what is touched, and no page twice."""
        system, count = self.system, self.inputs.operations
        path, page = path_of(system.top, 0), self.inputs.noise.source[-PAGE_BYTES:]
        expected = bytearray().join(self.inputs.noise.chunks(0))[: 4 * count * PAGE_BYTES]
        offsets = range(0, len(expected), PAGE_BYTES)
        rng = random.Random(3)
        reads, writes = (rng.sample(offsets, min(count, len(offsets))) for _ in range(2))
        appends = range(len(expected), len(expected) + count // 16 * PAGE_BYTES, PAGE_BYTES)

        def read() -> None:
            with path.open("rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
                for offset in reads:
                    os.pread(file.fileno(), PAGE_BYTES, offset)

        def write(places: list[int] | range, sync_each: bool) -> None:
            with path.open("r+b", buffering=0) as file:
                for offset in places:
                    os.pwrite(file.fileno(), page, offset)
                    expected[offset : offset + PAGE_BYTES] = page
                    if sync_each or offset == places[-1]:
                        os.fsync(file.fileno())

        system.start(Content.NOISE, ROOMY_DRIVE_BYTES)
        path.parent.mkdir()
        path.write_bytes(expected)
        system.settle()
        self.time_after_mount("random-read", read)
        self.time_after_mount("random-write", lambda: write(writes, sync_each=False))
        self.time_after_mount("fsync", lambda: write(appends, sync_each=True))
        if self.verify:
            system.mount()
            if path.read_bytes() != expected:
                raise Failure(f"{system.name} lost small writes")
            system.unmount()

    def programs(self) -> None:
        """What databases and virtual machines do. SnapRAID takes no part."""
        system, count = self.system, self.inputs.operations
        path, contents = system.top / "mapped", self.inputs.noise.source[: 4 * MIB]
        size_bytes = 4 * count * PAGE_BYTES

        def commit() -> None:
            database = sqlite3.connect(system.top / "database", isolation_level=None)
            database.execute("create table t(body)")
            for _ in range(count // 16):
                database.execute("insert into t values (randomblob(500))")
            database.close()

        def store() -> None:
            with path.open("w+b") as file:
                file.truncate(size_bytes)
                with mmap.mmap(file.fileno(), size_bytes) as pages:
                    for offset in range(0, size_bytes, len(contents)):
                        pages.write(contents[: size_bytes - offset])
                    pages.flush()

        def read() -> None:
            file = os.open(path, os.O_RDONLY | os.O_DIRECT)
            with mmap.mmap(-1, PAGE_BYTES) as page:
                for offset in random.Random(4).sample(range(0, size_bytes, PAGE_BYTES), count):
                    os.preadv(file, [page], offset)
            os.close(file)

        system.start(Content.TREE, ROOMY_DRIVE_BYTES)
        system.unmount()
        self.time_after_mount("sqlite", commit)
        system.mount_for_mappings()
        self.time("mapped-write", store)
        system.unmount()
        self.time_after_mount("direct-read", read)
