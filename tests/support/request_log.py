"""Following `larder log --json`."""

import json
import os
import subprocess
import time

from rig import build
from rig.wait import wait_until


class Follower:
    """`as_user` makes a call as the user whose command this is. Lines are kept in a file."""

    def __init__(self, larder, path, command=(build.LARDER,), as_user=lambda call: call()):
        self.larder, self.path, self.as_user = larder, path, as_user
        with path.open("wb") as output:
            self.process = subprocess.Popen([*command, "log", "--json", larder.mountpoint],
                                            stdout=output)

    def close(self):
        self.process.kill()
        self.process.wait()

    def _all_lines(self):
        return [json.loads(line) for line in self.path.read_bytes().split(b"\n")[:-1]]

    def lines(self):
        """All lines up to now. Every statfs reaches the daemon, so one marks the end."""
        start = len(self._all_lines())
        pids = set()

        def mark():
            os.statvfs(self.larder.mountpoint)
            return os.getpid()

        def has_caught_up():
            pids.add(self.as_user(mark))
            return any(line["op"] == "statfs" and line["time"] >= now and line["pid"] in pids
                       for line in self._all_lines()[start:])

        now = time.time()
        wait_until(has_caught_up, "the log has caught up")
        return [line for line in self._all_lines() if line["op"] != "statfs"]

    def await_line(self, **fields):
        """A request's line comes just after its reply, so later lines can overtake it."""
        def find():
            return next((line for line in self._all_lines() if line.items() >= fields.items()),
                        None)
        return wait_until(find, f"the log has a line with {fields}")
