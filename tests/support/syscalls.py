"""System calls that Python lacks."""

import ctypes
import os

AT_FDCWD = -100
RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2

FALLOC_FL_KEEP_SIZE = 0x01
FALLOC_FL_PUNCH_HOLE = 0x02
FALLOC_FL_ZERO_RANGE = 0x10

libc = ctypes.CDLL(None, use_errno=True)


def check(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def renameat2(source, target, flags):
    check(libc.renameat2(AT_FDCWD, bytes(source), AT_FDCWD, bytes(target), flags))


def fallocate(descriptor, mode, offset, size):
    check(libc.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(size)))
