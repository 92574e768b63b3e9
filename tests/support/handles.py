"""File handles and directory offsets, used as an NFS server uses them."""

import contextlib
import ctypes
import os
import struct

from .files import opened
from .syscalls import AT_FDCWD, check, libc

MS_REMOUNT = 32
SYS_GETDENTS64 = {"x86_64": 217, "aarch64": 61}[os.uname().machine]

# A struct file_handle of FUSE: its size, its type, the halves of the nodeid, and the generation.
HANDLE = struct.Struct("IiIII")
DIRENT = struct.Struct("QqHB")


def handle_of(path):
    """A handle of ext4 is smaller than one of FUSE, and so fits too."""
    handle = ctypes.create_string_buffer(HANDLE.pack(12, 0, 0, 0, 0), HANDLE.size)
    check(libc.name_to_handle_at(AT_FDCWD, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle.raw


@contextlib.contextmanager
def opened_by(larder, handle, flags=os.O_RDONLY):
    with opened(larder.mountpoint) as top:
        descriptor = libc.open_by_handle_at(top, handle, flags)
        check(descriptor)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def read_by(larder, handle):
    with opened_by(larder, handle) as descriptor, open(descriptor, "rb", closefd=False) as file:
        return file.read()


def drop_inodes(larder):
    """Makes the kernel forget the unused inodes of this mount alone, as it does at a remount."""
    flags = os.statvfs(larder.mountpoint).f_flag & (os.ST_RDONLY | os.ST_NOSUID | os.ST_NODEV)
    flags = ctypes.c_ulong(MS_REMOUNT | flags)
    check(libc.mount(None, bytes(larder.mountpoint), None, flags, None))


def read_piece(directory, offset, size=1024):
    """Opens the directory anew, and returns a name, inode number and next offset for each entry."""
    buffer = ctypes.create_string_buffer(size)
    with opened(directory) as descriptor:
        os.lseek(descriptor, offset, os.SEEK_SET)
        length = libc.syscall(SYS_GETDENTS64, descriptor, buffer, size)
        check(length)
    entries, start = [], 0
    while start < length:
        inode, following, step, _ = DIRENT.unpack_from(buffer, start)
        name = buffer.raw[start + DIRENT.size:start + step].split(b"\0")[0]
        entries.append((os.fsdecode(name), inode, following))
        start += step
    return entries


def pieces(directory, offset=0):
    while piece := read_piece(directory, offset):
        yield piece
        offset = piece[-1][2]
