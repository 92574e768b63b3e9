"""The controls of tests/tools/slowlink.c."""

import contextlib
import ctypes
from pathlib import Path
from typing import Iterator

from .shared import create_shared


class Control(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_int64)
        for name in ("round_trip", "bandwidth", "stalled", "down_limit",
                     "bytes_up", "bytes_down", "requests")
    ]


class Link:
    """Starts with no delay and no limit. Settings and counts outlast a remount."""

    def __init__(self, control_file: Path) -> None:
        self.control_file = control_file
        self._control = create_shared(control_file, Control)

    def shape(self, round_trip: float = 0, bandwidth: float = 0) -> None:
        """In seconds, and in bytes a second each way (0 for no limit)."""
        self._control.round_trip = round(round_trip * 1e9)
        self._control.bandwidth = round(bandwidth)

    def stall(self) -> None:
        self._control.stalled = 1

    def stall_after(self, size: int) -> None:
        """Holds back replies once `size` more bytes have come, or up to 64 KiB beyond."""
        self._control.down_limit = self.bytes_down + size

    def resume(self) -> None:
        self._control.stalled = 0
        self._control.down_limit = 0

    @contextlib.contextmanager
    def stalled(self) -> Iterator[None]:
        self.stall()
        try:
            yield
        finally:
            self.resume()

    @property
    def holds_back_replies(self) -> bool:
        """Whether the point set by stall_after() has been reached."""
        return bool(0 < self._control.down_limit <= self.bytes_down)

    @property
    def bytes_up(self) -> int:
        return int(self._control.bytes_up)

    @property
    def bytes_down(self) -> int:
        return int(self._control.bytes_down)

    @property
    def requests(self) -> int:
        """SFTP requests sent so far, including those that a stall holds back."""
        return int(self._control.requests)
