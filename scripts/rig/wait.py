"""Waiting on a condition rather than for a time."""

import time
from typing import Callable, TypeVar

T = TypeVar("T")

# Only a fault takes this long, even under a sanitizer on a busy machine.
PATIENCE = 30.0


def wait_until(condition: Callable[[], T], what: str, timeout: float = PATIENCE) -> T:
    """Returns the condition's first true value, or raises TimeoutError."""
    deadline = time.monotonic() + timeout
    pause = 0.001
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s in vain until {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return value
