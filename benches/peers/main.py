"""Times mendfs, mergerfs with SnapRAID, and zfs-fuse on the same work, and prints a table."""

import argparse
import os
import signal
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from data import LargeFiles, noise, text, write_plain
from host import MIB, Failure, run
from mendfs import Mendfs
from mergerfs import Mergerfs
from system import DRIVES, System
from table import ROWS, table
from work import Inputs, Key, Turn
from zfs import Zfs, check_zfs_is_unused

REPOSITORY = Path(__file__).resolve().parents[2]
SYSTEMS = ["mendfs", "mendfs-h", "plain", "mergerfs", "zfs"]
WORKS = list(dict.fromkeys(row.work for row in ROWS))
# Mode-L's three copies, and as much again in plain files.
WARM_UP_SIZES = 6


def some_of(known: list[str]) -> Callable[[str], list[str]]:
    def parse(given: str) -> list[str]:
        if unknown := set(given.split(",")) - set(known):
            raise argparse.ArgumentTypeError(f"{min(unknown)!r} is not one of {','.join(known)}")
        return given.split(",")

    return parse


def positive(given: str) -> int:
    if int(given) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(given)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="benches/peers/run",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--rows", type=some_of(WORKS), default=",".join(WORKS), help="the work to time")
    add("--systems", type=some_of(SYSTEMS), default=",".join(SYSTEMS), help="plain needs mendfs")
    add("--rounds", type=positive, default=3, help="turns for each system")
    add("--mib", type=positive, default=2048, help="the large files together, in MiB")
    add("--tree", type=Path, default="/usr/share", help="the tree to copy")
    add("--operations", type=positive, default=16384, help="random ones; a 16th as many fsyncs")
    add("--dir", type=Path, default="/var/tmp", help="on the disk to measure")
    add("--binary", type=Path, help="a mendfs to use instead of a new release build")
    add("--no-warm-up", action="store_true", help="for a run straight after another")
    options = parser.parse_args()
    for directory in (options.tree, options.dir):
        if not directory.is_dir():
            parser.error(f"{directory} is not a directory")
    return options


def build() -> Path:
    print("building mendfs", file=sys.stderr)
    target = REPOSITORY / "target"
    run("cargo", "build", "--release", "--manifest-path", REPOSITORY / "Cargo.toml",
        "--target-dir", target)  # fmt: skip
    return target / "release" / "mendfs"


def warm_up(root: Path, files: LargeFiles) -> None:
    """A virtual machine is slow to touch memory and disk for the first time."""
    print("warming up", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=root) as top:
        write_plain(Path(top), files.source, WARM_UP_SIZES * files.total_bytes, DRIVES)


def compare(options: argparse.Namespace, root: Path) -> None:
    rows = [row for row in ROWS if row.work in options.rows]
    wanted = {key for row in rows for key in row.keys() if key[0] in options.systems}
    if "zfs" in options.systems:
        check_zfs_is_unused()
    binary = options.binary.resolve() if options.binary else build()
    systems: list[System] = [
        Mendfs("mendfs", root, binary, "adaptive"),
        Mendfs("mendfs-h", root, binary, "h"),
        Mergerfs("mergerfs", root),
        Zfs("zfs", root),
    ]
    large = (LargeFiles(source, options.mib * MIB) for source in (noise(), text()))
    inputs = Inputs(next(large), next(large), options.tree.resolve(), options.operations)
    if not options.no_warm_up:
        warm_up(root, inputs.noise)

    samples: dict[Key, list[float]] = defaultdict(list)
    try:
        for number in range(options.rounds):
            print(f"round {number + 1} of {options.rounds}", file=sys.stderr)
            # Each round starts with another system, so that none always follows the same one.
            first = number % len(systems)
            for system in systems[first:] + systems[:first]:
                for key, seconds in Turn(system, inputs, wanted, number == 0).take().items():
                    samples[key].append(seconds)
    finally:
        # An interrupted run still reports what it has.
        print(f"{options.mib} MiB, {options.tree}, {options.operations} operations, ", end="")
        print(f"{os.cpu_count()} cores. Median (least–most).\n\n{table(rows, samples)}\n")
        peaks = (f"{one.name} {one.peak_bytes // MIB}" for one in systems if one.peak_bytes)
        print(f"Peak memory of the daemon, in MiB: {', '.join(peaks)}. Target: under 512.")


def main() -> None:
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="mendfs-peers-", dir=options.dir) as root:
            compare(options, Path(root).resolve())
    except (Failure, OSError) as error:
        sys.exit(f"peers: {error}")
    except KeyboardInterrupt:
        sys.exit("peers: interrupted")


if __name__ == "__main__":
    main()
