"""System calls that Python lacks."""

import ctypes
import mmap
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


def map_and_close(path, size):
    """Returns the address of a mapping. Python's own mmap would keep a descriptor open."""
    libc.mmap.restype = ctypes.c_ssize_t
    with open(path, "rb") as file:
        address = libc.mmap(None, ctypes.c_size_t(size), mmap.PROT_READ, mmap.MAP_SHARED,
                            file.fileno(), ctypes.c_int64(0))
    check(address)
    return address


def unmap(address, size):
    check(libc.munmap(ctypes.c_void_p(address), ctypes.c_size_t(size)))
