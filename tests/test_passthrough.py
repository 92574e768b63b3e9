"""On read-only mounts the kernel reads cached files by itself, where it can."""

import ctypes
import mmap
import os
import platform
import re

import pytest

from rig.wait import wait_until
from support import disks
from support.cache import assert_hit, copies
from support.files import MIB, opened, put, reread
from support.syscalls import map_and_close, unmap

pytestmark = pytest.mark.core

KERNEL_CAN = tuple(map(int, re.findall(r"\d+", platform.release())[:2])) >= (6, 9)
SIZE = 8 * MIB


def passthrough_opens_of_a_hit(larder, contents):
    assert larder.fetch("file") == contents
    larder.remount()  # so that no handle of the fetch can still be open
    assert_hit(larder, "file", contents)
    return larder.stats()["passthrough_opens"]


def test_a_cached_file_on_a_read_only_mount_is_passed_through(origin, backing, mount):
    contents = put(origin / "file", SIZE)
    larder = mount(backing, "ro")
    assert passthrough_opens_of_a_hit(larder, contents) == int(KERNEL_CAN)
    with opened(larder / "file") as first, opened(larder / "file") as second:
        with mmap.mmap(first, 0, prot=mmap.PROT_READ) as mapping:
            assert mapping[:] == os.read(second, 2 * SIZE) == contents


@pytest.mark.parametrize("options", [["rw"], ["ro", "cache.passthrough=off"]])
def test_otherwise_it_is_not(origin, mount, options):
    contents = put(origin / "file", SIZE)
    assert passthrough_opens_of_a_hit(mount(origin, *options), contents) == 0


def test_a_cache_that_cannot_be_passed_through_still_serves(tmp_path, origin, mount):
    """The kernel refuses files on a stacked filesystem, such as a container's overlay."""
    contents = put(origin / "file", SIZE)
    larder = mount(origin, "ro", cache_dir=disks.overlay(tmp_path / "overlay") / "cache")
    assert passthrough_opens_of_a_hit(larder, contents) == 0


def test_a_file_may_complete_while_it_is_open(origin, mount):
    """The kernel fails an open whose mode differs from that of the other handles."""
    contents = put(origin / "file", SIZE)
    larder = mount(origin, "ro")
    with opened(larder / "file") as early:
        assert os.pread(early, SIZE, 0) == contents
        larder.wait_cached("file")
        assert reread(larder / "file") == contents
    assert reread(larder / "file") == contents


def test_a_file_may_change_while_it_is_passed_through(origin, mount):
    old = put(origin / "file", SIZE)
    larder = mount(origin, "ro", backing_ttl=0)
    passthrough_opens_of_a_hit(larder, old)
    with opened(larder / "file") as descriptor:
        new = put(origin / "file", SIZE)
        assert larder.fetch("file") == new
        assert reread(larder / "file") == new
        assert os.pread(descriptor, SIZE, 0) == old


def test_a_file_stays_readable_under_pressure(origin, mount):
    contents = put(origin / "file", SIZE)
    larder = mount(origin, "ro", cache_size="12M")
    passthrough_opens_of_a_hit(larder, contents)
    with opened(larder / "file") as descriptor:
        for number in range(8):
            other = put(origin / str(number), 3 * MIB)
            assert reread(larder / str(number)) == other
        assert os.pread(descriptor, SIZE, 0) == reread(larder / "file") == contents


def test_files_that_are_mapped_and_closed_count_against_the_size(tmp_path, origin, mount, cli):
    disk = disks.tmpfs(tmp_path / "disk", "size=200M")
    larder = mount(origin, "ro", cache_dir=disk / "cache", cache_size="20M")
    files = {str(number): put(origin / str(number), SIZE) for number in range(6)}
    addresses = {}
    try:
        for name, contents in files.items():
            cli("warm", larder / name, status=None)  # fails once the cache is full
            addresses[name] = map_and_close(larder / name, SIZE)
            assert ctypes.string_at(addresses[name], SIZE) == contents
        space = os.statvfs(disk)
        assert (space.f_blocks - space.f_bfree) * space.f_frsize < 22 * MIB
        assert bool(larder.stats()["passthrough_opens"]) == KERNEL_CAN
    finally:
        for address in addresses.values():
            unmap(address, SIZE)
    wait_until(lambda: cli("warm", larder / "5", status=None).returncode == 0, "there is room")
    cli("evict", larder.mountpoint)
    wait_until(lambda: not copies(larder), "the copies are gone")


@pytest.mark.parametrize("setting", ["auto", "off"])
def test_a_direct_read_need_not_be_aligned(origin, mount, setting):
    contents = put(origin / "file", SIZE)
    larder = mount(origin, "ro", cache_passthrough=setting)
    passthrough_opens_of_a_hit(larder, contents)
    with opened(larder / "file", os.O_RDONLY | os.O_DIRECT) as first:
        with opened(larder / "file"), opened(larder / "file", os.O_RDONLY | os.O_DIRECT) as later:
            assert os.pread(first, 1001, 7) == os.pread(later, 1001, 7) == contents[7:1008]
