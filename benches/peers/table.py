"""The rows, their targets, and the Markdown that reports them."""

from dataclasses import dataclass
from statistics import median

from work import Key

PEERS = ("mergerfs", "zfs")


@dataclass(frozen=True)
class Row:
    work: str
    system: str
    # The ratio is to the faster of these.
    rivals: tuple[Key, ...]
    target: float

    def keys(self) -> set[Key]:
        return {(self.system, self.work), *self.rivals}


def versus(work: str, system: str, rivals: tuple[str, ...], target: float) -> Row:
    return Row(work, system, tuple((rival, work) for rival in rivals), target)


ROWS = (
    versus("write-random", "mendfs-h", PEERS, 0.6),
    versus("write-text", "mendfs-h", PEERS, 0.6),
    versus("write-random", "mendfs", ("plain",), 1.3),
    versus("write-text", "mendfs", ("plain",), 1.3),
    versus("write-text", "mendfs", ("mergerfs",), 1.0),
    versus("rsync", "mendfs", PEERS, 0.5),
    versus("read", "mendfs", ("mergerfs",), 1.0),
    versus("read", "mendfs-h", ("mergerfs",), 1.0),
    versus("read", "mendfs-h", ("zfs",), 1.0),
    Row("read-degraded", "mendfs", (("mendfs", "read"),), 1.3),
    Row("read-degraded", "mendfs-h", (("mendfs-h", "read"),), 1.3),
    versus("tar", "mendfs", PEERS, 0.6),
    versus("rsync-unchanged", "mendfs", PEERS, 0.6),
    versus("random-read", "mendfs", ("zfs",), 1.0),
    versus("random-write", "mendfs", ("zfs",), 1.0),
    versus("fsync", "mendfs", ("zfs",), 1.0),
    versus("sqlite", "mendfs", ("mergerfs",), 1.0),
    versus("mapped-write", "mendfs", ("mergerfs",), 1.0),
    versus("direct-read", "mendfs", ("mergerfs",), 1.0),
    versus("rebuild", "mendfs", PEERS, 1.0),
    versus("rebuild", "mendfs-h", PEERS, 0.6),
)


def spread(seconds: list[float]) -> str:
    return f"{median(seconds):.2f} ({min(seconds):.2f}–{max(seconds):.2f})"


def line(row: Row, samples: dict[Key, list[float]]) -> str:
    ours = samples.get((row.system, row.work))
    rivals = {key: samples[key] for key in row.rivals if key in samples}
    theirs = ", ".join(
        f"{name if work == row.work else 'healthy'} {spread(seconds)}"
        for (name, work), seconds in rivals.items()
    )
    ratio = verdict = ""
    if ours and rivals:
        value = median(ours) / min(map(median, rivals.values()))
        ratio = f"{value:.2f}"
        if value > row.target:
            verdict = "missed"
        elif len(rivals) == len(row.rivals):
            verdict = "met"
    cells = [row.work, row.system, spread(ours) if ours else "", theirs, ratio, row.target, verdict]
    return f"| {' | '.join(map(str, cells))} |"


def table(rows: list[Row], samples: dict[Key, list[float]]) -> str:
    head = ["| work | system | seconds | against | ratio | target | |", "|---" * 7 + "|"]
    measured = [row for row in rows if row.keys() & samples.keys()]
    return "\n".join(head + [line(row, samples) for row in measured])
