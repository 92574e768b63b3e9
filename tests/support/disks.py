"""Small filesystems. They are unmounted with the test's directory."""

import contextlib
import fcntl
import os
import struct
import subprocess

from rig import mounts

from .files import MIB, opened

EXT4_IOC_SHUTDOWN = 0x8004587D
EXT4_GOING_FLAGS_NOLOGFLUSH = 2


def tmpfs(path, *options):
    path.mkdir(exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", ",".join(["mode=755", *options]), "tmpfs", path],
                   check=True)
    return path


def overlay(path):
    layers = {name: path.with_suffix(f".{name}") for name in ("lowerdir", "upperdir", "workdir")}
    for directory in (path, *layers.values()):
        directory.mkdir()
    options = ",".join(f"{name}={directory}" for name, directory in layers.items())
    subprocess.run(["mount", "-t", "overlay", "-o", options, "overlay", path], check=True)
    return path


def fill(directory):
    """Uses up every free block, and returns the file that holds them."""
    ballast = directory / "ballast"
    with opened(ballast, os.O_WRONLY | os.O_CREAT) as descriptor:
        os.posix_fallocate(descriptor, 0, free_bytes(directory))
    assert free_bytes(directory) == 0
    return ballast


def free_bytes(directory):
    space = os.statvfs(directory)
    return space.f_bavail * space.f_frsize


class BindMount:
    def __init__(self, directory, mountpoint):
        self.directory, self.mountpoint = directory, mountpoint
        mountpoint.mkdir()
        self.attach()

    def attach(self):
        subprocess.run(["mount", "--bind", self.directory, self.mountpoint], check=True)

    def detach(self):
        if mounts.mounted_at(self.mountpoint):
            subprocess.run(["umount", "--lazy", "--no-canonicalize", self.mountpoint], check=True)

    @contextlib.contextmanager
    def cut(self):
        self.detach()
        try:
            yield
        finally:
            self.attach()


class LoopDisk:
    def __init__(self, path, kind="ext4", size=256 * MIB):
        self.path = path
        self.image = path.with_suffix(".img")
        path.mkdir(exist_ok=True)
        with self.image.open("wb") as image:
            image.truncate(size)
        block_size = ["-b", "4096"] if kind == "ext4" else []
        subprocess.run([f"/sbin/mkfs.{kind}", "-q", *block_size, self.image], check=True)
        self.mount()

    def mount(self):
        subprocess.run(["mount", "-o", "loop", self.image, self.path], check=True)

    def cut_power(self):
        """What ext4 has not yet written is lost, and every later call fails with EIO."""
        with opened(self.path) as descriptor:
            fcntl.ioctl(descriptor, EXT4_IOC_SHUTDOWN,
                        struct.pack("I", EXT4_GOING_FLAGS_NOLOGFLUSH))

    def restore_power(self):
        mounts.unmount(self.path)
        self.mount()
