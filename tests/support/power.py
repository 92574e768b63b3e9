"""Power cuts for write-back's directory, by what tests/faulty_disk.c has saved of it."""

import shutil

# What a cut loses unless it was synced. A disk may write the journal and the files in any order.
LOSSES = [{"names", "journal", "files"}, {"files"}, {"journal"}, {"names", "files"}]


class Power:
    def __init__(self, larder):
        """For a Larder that uses the seam and has not yet started."""
        self.cache = larder.cache_dir
        self.durable = larder.cache_dir.with_suffix(".durable")
        self.durable.mkdir()
        larder.environment["LARDER_DURABLE"] = str(self.durable)

    def cut(self, losses):
        """Call this once the daemon is dead. The database is lost as well."""
        pending = self.cache / "pending"
        present = {path.name: str(path.stat().st_ino) for path in pending.iterdir()}
        written = {inode: (pending / name).read_bytes() for name, inode in present.items()}
        synced = {path.name: path.read_bytes() for path in self.durable.iterdir()}
        if "names" in losses:
            present = dict(line.split() for line in synced["names"].decode().splitlines())

        for path in [*pending.iterdir(), *self.durable.iterdir()]:
            path.unlink()
        for name, inode in present.items():
            lost = ("journal" if name.startswith("journal") else "files") in losses
            (pending / name).write_bytes((synced if lost else synced | written).get(inode, b""))
        (pending / "boot").write_text("the id of an earlier boot")
        shutil.rmtree(self.cache / "db")
