"""A command in a real terminal, which is a tmux server of its own."""

import os
import shlex
import subprocess
import unicodedata

from rig.wait import wait_until


def width_of(line):
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in line)


class Terminal:
    """When the command has ended, the terminal shows "status N", and stays until it is closed."""

    def __init__(self, directory, *command, columns=80, rows=24):
        self.socket = directory / "tmux"
        script = f"{shlex.join(map(str, command))}; echo status $?; exec cat"
        self._tmux("-f", "/dev/null", "new-session", "-d", "-x", str(columns), "-y", str(rows),
                   "sh", "-c", script)

    def _tmux(self, *arguments):
        return subprocess.run(["tmux", "-u", "-S", self.socket, *arguments], check=True,
                              env=os.environ | {"LC_ALL": "C.UTF-8"}, stdin=subprocess.DEVNULL,
                              capture_output=True, encoding="utf-8").stdout

    def close(self):
        self._tmux("kill-server")

    def lines(self):
        """A line that has wrapped is given whole, and so is wider than the terminal."""
        return [line.rstrip() for line in self._tmux("capture-pane", "-p", "-J").splitlines()]

    def await_lines(self, condition, what):
        """Returns the lines that met the condition."""
        shown = []

        def look():
            shown[:] = self.lines()
            return condition("\n".join(shown))
        try:
            wait_until(look, what)
        finally:
            print("\n".join(shown))
        return shown

    def resize(self, columns, rows):
        self._tmux("resize-window", "-x", str(columns), "-y", str(rows))

    def press(self, key):
        self._tmux("send-keys", key)
