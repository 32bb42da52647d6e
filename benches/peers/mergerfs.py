"""mergerfs over four data drives, with two SnapRAID parities."""

from pathlib import Path

from data import FILES, path_of
from host import run, sync
from system import DATA_DRIVES, Content, System

OPTIONS = (
    "use_ino,minfreespace=1M,cache.attr=3600,cache.entry=3600,"
    "cache.symlinks=true,cache.readdir=true,security_capability=false"
)


class Mergerfs(System):
    def __init__(self, name: str, root: Path) -> None:
        super().__init__(name, root)
        self.branches = self.drives[:DATA_DRIVES]
        self.config = self.root / "snapraid.conf"
        self.placement = ""

    def create(self, content: Content, drive_bytes: int) -> None:
        # The drives share one disk's free space, so a policy that goes by it would use only one.
        self.placement = "rand" if content is Content.TREE else "epmfs"
        for index in range(FILES):
            path_of(self.branches[index % DATA_DRIVES], index).parent.mkdir()
        p, q = self.drives[DATA_DRIVES:]
        lines = [
            # Every file takes a whole number of blocks of parity.
            f"blocksize {16 if content is Content.TREE else 256}",
            f"parity {p}/parity",
            f"2-parity {q}/parity",
            *(f"content {place}/content" for place in (self.root, p, q)),
            *(f"data {branch.name} {branch}" for branch in self.branches),
        ]
        self.config.write_text("\n".join(lines) + "\n")

    def mount_for_mappings(self) -> None:
        self.mount("partial")

    def mount(self, cache: str = "off") -> None:
        options = f"{OPTIONS},cache.files={cache},category.create={self.placement}"
        self.serve("mergerfs", "-f", "-o", options, ":".join(map(str, self.branches)), self.top)

    def unmount(self) -> None:
        self.note_memory()
        run("fusermount3", "-u", self.top)
        self.stop_daemon()

    def snapraid(self, *arguments: str) -> None:
        run("snapraid", "-c", self.config, "--test-skip-device", "--test-skip-self", *arguments)

    def settle(self) -> None:
        self.unmount()
        self.snapraid("sync")
        sync(self.root)

    def rebuild(self) -> None:
        self.snapraid("-d", self.drives[0].name, "fix")
