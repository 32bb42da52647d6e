"""The large files. They are written from memory, so the source is never what limits a write."""

import os
import random
from collections.abc import Iterator
from pathlib import Path

from host import MIB, Failure

FILES = 4
SOURCE_BYTES = 32 * MIB


def noise() -> bytes:
    return random.Random(1).randbytes(SOURCE_BYTES)


def text() -> bytes:
    """Words drawn by Zipf's law, which LZ4 shrinks to about 40%."""
    rng = random.Random(2)
    letters = b"abcdefghijklmnopqrstuvwxyz"
    words = [bytes(rng.choices(letters, k=rng.randint(4, 12))) for _ in range(1000)]
    weights = [1 / rank for rank in range(1, len(words) + 1)]
    return b" ".join(rng.choices(words, weights, k=SOURCE_BYTES // 8))


class LargeFiles:
    """Equal files, each in a directory of its own, so that mergerfs can put one on each drive."""

    def __init__(self, source: bytes, total_bytes: int) -> None:
        self.source = memoryview(source)
        self.chunks_each = max(1, total_bytes // FILES // MIB)
        self.total_bytes = self.chunks_each * FILES * MIB

    def chunks(self, file: int) -> Iterator[memoryview]:
        for index in range(file * self.chunks_each, (file + 1) * self.chunks_each):
            start = index * 1_000_003 % (len(self.source) - MIB)
            yield self.source[start : start + MIB]

    def write(self, top: Path) -> None:
        for index in range(FILES):
            path = path_of(top, index)
            path.parent.mkdir(exist_ok=True)
            with path.open("wb") as file:
                file.writelines(self.chunks(index))

    def read(self, top: Path, compare: bool = False) -> None:
        buffer = bytearray(MIB)
        for index in range(FILES):
            path = path_of(top, index)
            with path.open("rb", buffering=0) as file:
                for chunk in self.chunks(index):
                    if file.readinto(buffer) != MIB or (compare and buffer != chunk):
                        raise Failure(f"{path} read back wrong")


def path_of(top: Path, file: int) -> Path:
    return top / f"part{file}" / "data"


def write_plain(top: Path, source: memoryview, total_bytes: int, files: int) -> None:
    """Writes to several files in turn, as a pool does to its drives, and syncs them."""
    chunk = source[:MIB]
    fds = [os.open(top / f"plain{index}", os.O_WRONLY | os.O_CREAT) for index in range(files)]
    for index in range(total_bytes // MIB):
        os.write(fds[index % files], chunk)
    for fd in fds:
        os.fsync(fd)
        os.close(fd)
