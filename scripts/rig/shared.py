"""Integers shared with a C program through a mapped file."""

import ctypes
import mmap
from pathlib import Path
from typing import TypeVar

Record = TypeVar("Record", bound=ctypes.Structure)


def create_shared(path: Path, layout: type[Record]) -> Record:
    """Makes a file of zeros in the given layout. Each side sees the other's changes at once."""
    with path.open("w+b") as file:
        file.truncate(ctypes.sizeof(layout))
        return layout.from_buffer(mmap.mmap(file.fileno(), 0))
