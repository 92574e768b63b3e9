"""Running a function in another process, or on a thread that may get stuck."""

import os
import pickle
import threading
from concurrent.futures import Future
from pathlib import Path

from rig.wait import PATIENCE


def in_child(function):
    """Returns what the function returned, or raises what it raised."""
    reader, writer = os.pipe()
    pid = os.fork()
    if pid == 0:
        try:
            try:
                outcome = function(), None
            except Exception as error:
                outcome = None, error
            with open(writer, "wb") as pipe:
                pickle.dump(outcome, pipe)
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        message = pipe.read()
    assert os.waitpid(pid, 0)[1] == 0, "the child was killed"
    value, error = pickle.loads(message)
    if error:
        raise error
    return value


class User:
    """user(function, *arguments) makes the call as that user, who needs no account."""

    def __init__(self, uid, groups=()):
        self.uid = self.gid = uid
        self.groups = list(groups)

    def __call__(self, function, *arguments):
        def become_and_call():
            os.setgroups(self.groups)
            os.setgid(self.gid)
            os.setuid(self.uid)
            return function(*arguments)
        return in_child(become_and_call)


class Background:
    """Makes a call on a thread of its own."""

    def __init__(self, function, *arguments):
        self._future = Future()
        self._thread = threading.Thread(target=self._run, args=(function, arguments), daemon=True)
        self._thread.start()

    def _run(self, function, arguments):
        try:
            self._future.set_result(function(*arguments))
        except BaseException as error:
            self._future.set_exception(error)

    def is_stuck(self):
        """Whether it sleeps in the kernel, other than on one of Python's locks."""
        assert not self._future.done(), f"it returned {self._future.result()!r:.60}"
        wchan = Path(f"/proc/self/task/{self._thread.native_id}/wchan").read_text()
        return wchan != "0" and "futex" not in wchan

    def result(self, timeout=PATIENCE):
        return self._future.result(timeout)

    def failure(self):
        """Waits however long it takes, and returns what the call raised, or None."""
        return self._future.exception()
