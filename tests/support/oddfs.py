"""A directory shown as a server that ignores case, or that takes root for nobody, would show it."""

from rig import build
from rig.daemon import Daemon


class Oddfs(Daemon):
    def __init__(self, kind, directory, mountpoint):
        super().__init__(mountpoint)
        self.kind = kind
        self.directory = directory

    def command(self):
        return [build.BUILD / "tests/tools/oddfs", self.kind, self.directory, self.mountpoint]

    def names_lacked(self):
        """The absent names that it has been asked for, in order."""
        return [line.removeprefix("lacks /") for line in self.log().splitlines()]
