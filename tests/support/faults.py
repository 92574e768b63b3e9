"""Drives the seam in tests/larder-faulty, which fails the calls that it is told to."""

import ctypes

from rig import build
from rig.shared import create_shared

NEVER_ENDING = 2**62
KILL = -1  # in place of an errno
HOLD = -2  # in place of an errno: the call waits until the seam is disarmed


class Seam(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("calls", "first", "last", "error", "delay")]

    def arm(self, error, call=1, lasting=True):
        """Fails the call'th call from now, and if `lasting`, all after it."""
        first = self.calls + call
        self.error = error
        self.last = NEVER_ENDING if lasting else first
        self.first = first

    def disarm(self):
        """Returns whether any call was failed."""
        first, self.first = self.first, 0
        return self.calls >= first


class Faults(ctypes.Structure):
    _fields_ = [(name, Seam) for name in ("cache", "backing", "pending", "requests", "replies")]


def inject_faults(larder):
    """Makes a Larder that has not yet started use the seam, and returns its controls."""
    path = larder.mountpoint.with_suffix(".faults")
    larder.binary = build.LARDER_FAULTY
    larder.environment["LARDER_FAULTS"] = str(path)
    return create_shared(path, Faults)
