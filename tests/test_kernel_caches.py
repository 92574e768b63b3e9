"""What the kernel caches. Its listings and symlinks last no longer than larder's own."""

import ctypes
import mmap
import os
import time

import pytest

from rig.wait import wait_until
from support.cache import copies
from support.faults import inject_faults
from support.files import MIB, opened, put, put_large, reread
from support.syscalls import check, libc, map_and_close, unmap

TTL = 0.5


def fill(directory, count):
    directory.mkdir()
    names = [f"{number:08}" for number in range(count)]
    for name in names:
        (directory / name).touch()
    return names


def listed_twice(directory):
    """The second listing is the kernel's, if it has one."""
    assert sorted(os.listdir(directory)) == (names := sorted(os.listdir(directory)))
    return names


def read_some(descriptor):
    """The inode numbers of the next few entries, by name."""
    buffer = ctypes.create_string_buffer(512)
    check(length := libc.getdents64(descriptor, buffer, ctypes.c_size_t(len(buffer))))
    found, records = {}, buffer.raw[:length]
    while records:
        size = int.from_bytes(records[16:18], "little")
        found[records[19:size].partition(b"\0")[0].decode()] = int.from_bytes(records[:8], "little")
        records = records[size:]
    return found


def read_rest(descriptor):
    return [name for some in iter(lambda: read_some(descriptor), {}) for name in some]


def test_a_listing_shows_our_own_changes_at_once(origin, mount):
    fill(origin / "directory", 3)
    directory = mount(backing_ttl="forever") / "directory"
    with opened(directory) as held:
        for change in (lambda: (directory / "new").touch(),
                       lambda: (directory / "new").rename(directory / "moved"),
                       lambda: (directory / "link").hardlink_to(directory / "moved"),
                       lambda: (directory / "moved").unlink()):
            listed_twice(directory)
            os.listdir(held)
            change()
            expected = sorted(os.listdir(origin / "directory"))
            assert listed_twice(directory) == sorted(os.listdir(held)) == expected


def test_a_moved_directory_lists_its_new_parent(origin, mount):
    (origin / "new").mkdir()
    fill(origin / "directory", 1)
    larder = mount(backing_ttl="forever")
    listed_twice(larder / "directory")
    (larder / "directory").rename(larder / "new/directory")
    with opened(larder / "new/directory") as descriptor:
        assert read_some(descriptor)[".."] == (larder / "new").stat().st_ino


def test_a_listing_ends_with_the_ttl_though_its_directory_stays_open(origin, mount):
    """The mtime is restored, because the kernel would notice a new one by itself."""
    names = fill(origin / "directory", 3)
    before = (origin / "directory").stat()
    directory = mount(backing_ttl=f"{TTL}s") / "directory"
    listed_twice(directory)
    with opened(directory) as held:
        for name in ("first", "second"):
            assert sorted(os.listdir(held)) == names
            (origin / "directory" / name).touch()
            os.utime(origin / "directory", ns=(before.st_atime_ns, before.st_mtime_ns))
            names.append(name)
            time.sleep(TTL)
            assert listed_twice(directory) == names
            wait_until(lambda: name in os.listdir(held), "the open directory shows the name")


def test_a_listing_ends_on_a_kernel_that_keeps_it_at_every_open(origin, mount):
    """The mtime is restored, as on an object store, where a directory's never moves."""
    names = fill(origin / "directory", 3)
    before = (origin / "directory").stat()
    larder = mount(backing_ttl=f"{TTL}s", start=False)
    inject_faults(larder)
    larder.environment["LARDER_LINUX_6_11"] = "1"
    larder.start()
    listed_twice(larder / "directory")
    (origin / "directory/new").touch()
    os.utime(origin / "directory", ns=(before.st_atime_ns, before.st_mtime_ns))
    time.sleep(TTL)
    assert listed_twice(larder / "directory") == [*names, "new"]


@pytest.mark.parametrize("refreshed", ["directory", "directory/new"])
def test_refresh_ends_a_listing(origin, mount, cli, refreshed):
    names = fill(origin / "directory", 3)
    larder = mount(backing_ttl="forever")
    listed_twice(larder / "directory")
    with opened(larder / "directory") as held:
        (origin / "directory/new").touch()
        cli("refresh", larder / refreshed)
        assert sorted(os.listdir(held)) == [*names, "new"]
    assert listed_twice(larder / "directory") == [*names, "new"]


def test_a_reader_goes_on_where_it_was_while_others_list_anew(origin, mount):
    names = fill(origin / "directory", 300)
    directory = mount(backing_ttl="forever") / "directory"
    listed_twice(directory)
    with opened(directory) as reader:
        first = [*read_some(reader)]
        (directory / first[-1]).unlink()
        assert first[-1] not in listed_twice(directory)
        assert first + read_rest(reader) == [".", "..", *names]


def test_an_offset_holds_in_a_listing_that_fills_the_kernels_page(origin, mount):
    """Each of these entries takes 32 bytes there, and so does each of the dots."""
    names = fill(origin / "directory", mmap.PAGESIZE // 32 - 1)
    directory = mount(backing_ttl="forever") / "directory"
    with opened(directory) as reader:
        first = [*read_some(reader)]
        offset = os.lseek(reader, 0, os.SEEK_CUR)
    (directory / first[-1]).unlink()
    for _ in range(5):
        listed_twice(directory)
        with opened(directory) as reader:
            os.lseek(reader, offset, os.SEEK_SET)
            assert first + read_rest(reader) == [".", "..", *names]


def point(link, text):
    link.with_name("passing").symlink_to(text)
    link.with_name("passing").rename(link)


@pytest.mark.parametrize("lists", [False, True], ids=["by lookup", "by listing"])
def test_a_symlink_ends_with_the_ttl(origin, mount, backing, lists):
    larder = mount(backing, backing_ttl=f"{TTL}s")
    for text in ("one", "two", "a longer one"):
        point(origin / "link", text)
        time.sleep(TTL + 0.02)  # the kernel counts in ticks
        if lists:
            os.listdir(larder.mountpoint)
        assert os.readlink(larder / "link") == os.readlink(larder / "link") == text


def test_a_symlink_with_a_racy_mtime_ends_with_the_ttl(origin, mount, remote):
    """Both links have one size and mtime, and a lookup falls between the two readlinks. An mtime in
    the future is racy for the first two seconds, so a try that is held up for longer is void."""
    larder = mount(remote.mountpoint, backing_ttl=f"{TTL}s", prefetch_mode="off")
    future = int(time.time()) + 3600

    def put_link(name, text):
        (origin / "passing").symlink_to(text)
        os.utime(origin / "passing", (future, future), follow_symlinks=False)
        (origin / "passing").rename(origin / name)

    for name in map(str, range(10)):
        put_link(name, "one")
        start = time.monotonic()
        os.lstat(larder / name)
        time.sleep(TTL / 2)
        assert os.readlink(larder / name) == "one"
        if time.monotonic() - start < 1.9:
            break
    put_link(name, "two")
    time.sleep(TTL * 0.7)
    os.lstat(larder / name)
    time.sleep(TTL * 0.3 + 0.02)  # the kernel counts in ticks
    assert os.readlink(larder / name) == "two"


@pytest.mark.parametrize("refreshed", ["", "link"])
def test_refresh_ends_a_symlink(origin, mount, cli, refreshed):
    for name in ("one", "two"):
        put(origin / name, name.encode())
    point(origin / "link", "one")
    larder = mount(backing_ttl="forever")
    assert (larder / "link").read_bytes() == b"one"
    point(origin / "link", "two")
    cli("refresh", larder / refreshed)
    assert (larder / "link").read_bytes() == b"two"


def bytes_in_ram(path):
    size = path.stat().st_size
    pages = ctypes.create_string_buffer(size // mmap.PAGESIZE + 1)
    address = map_and_close(path, size)
    check(libc.mincore(ctypes.c_void_p(address), ctypes.c_size_t(size), pages))
    unmap(address, size)
    return sum(page & 1 for page in pages.raw) * mmap.PAGESIZE


def test_a_long_read_from_the_caches_disk_fills_no_second_set_of_pages(origin, larder):
    contents = put_large(origin / "file", 24 * MIB + 100)
    larder.fetch("file")
    [copy] = copies(larder)
    with opened(copy) as descriptor:
        os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert reread(larder / "file") == contents
        assert bytes_in_ram(copy) < len(contents) / 2

        os.truncate(copy, 12 * MIB)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    assert reread(larder / "file") == contents
