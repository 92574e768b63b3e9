"""What /proc says of processes."""

import os
from pathlib import Path
from typing import NamedTuple

PF_EXITING = 4


class Process(NamedTuple):
    pid: int
    name: str
    parent: int
    session: int
    is_exiting: bool
    has_ended: bool  # all its threads have, though it may not have been reaped


def find(pid: int) -> Process | None:
    try:
        head, _, rest = Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")
    except (FileNotFoundError, ProcessLookupError):
        return None
    fields = rest.split()
    return Process(pid, head.partition("(")[2], int(fields[1]), int(fields[3]),
                   bool(int(fields[6]) & PF_EXITING), fields[0] in "ZX" and int(fields[17]) <= 1)


def is_exiting(pid: int) -> bool:
    process = find(pid)
    return not process or process.is_exiting


def running() -> list[Process]:
    found = (find(int(name)) for name in os.listdir("/proc") if name.isdigit())
    return [process for process in found if process and not process.has_ended]
