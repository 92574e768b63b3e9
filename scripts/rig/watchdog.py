"""Aborts the mounts under a directory when their user hangs or dies.

A call that a FUSE daemon has taken and never answers ignores every signal, SIGKILL included, and
may hold Python's interpreter lock. Only another process can free it.
"""

import os
import select
import subprocess
import sys
from pathlib import Path

from . import mounts
from .wait import PATIENCE


class Watchdog:
    def __init__(self, directory: Path) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__, directory],
            cwd=Path(__file__).parents[1],
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # out of the reach of Ctrl-C
        )

    def arm(self, seconds: float) -> None:
        """Replaces the deadline. 0 means none."""
        assert self._process.stdin
        self._process.stdin.write(f"{seconds}\n".encode())

    def close(self) -> None:
        self._process.communicate()


def watch(directory: Path) -> None:
    timeout = 0.0
    while True:
        if not select.select([sys.stdin], [], [], timeout or None)[0]:
            mounts.abort_under(directory)
            timeout = PATIENCE  # the clean-up may hang as well
        elif orders := os.read(sys.stdin.fileno(), 65536).split():
            timeout = float(orders[-1])
        else:
            mounts.abort_under(directory)
            return


if __name__ == "__main__":
    watch(Path(sys.argv[1]))
