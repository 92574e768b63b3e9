"""An open file goes on reading the file that it opened, and sees that file grow."""

import contextlib
import fcntl
import mmap
import os
import subprocess

import pytest

from rig.wait import wait_until
from support.cache import wait_until_idle
from support.files import KIB, MIB, append, noise, opened, put, reread, write_at
from support.processes import in_child

pytestmark = pytest.mark.memory

LARGE = 12 * MIB  # more than a first read fetches


def read_all(descriptor):
    """From the filesystem itself, and not from the kernel's pages."""
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    contents = b""
    while piece := os.pread(descriptor, 4 * MIB, len(contents)):
        contents += piece
    return contents


def replace(path, size):
    put(path.with_suffix(".new"), size)
    path.with_suffix(".new").replace(path)


def cached(larder, name):
    larder.fetch(name)
    wait_until_idle(larder)


# Events that leave the bytes of an open file as they were.
HARMLESS = {
    "touch": lambda path: path.touch(),
    "append": lambda path: append(path, b"x"),
    "chmod": lambda path: path.chmod(0o600),
    "link": lambda path: os.link(path, path.with_name("link")),
    "rename": lambda path: path.rename(path.with_name("moved")),
    "rename-parent": lambda path: path.parent.rename(path.parent.with_suffix(".moved")),
    "delete": lambda path: path.unlink(),
    "replace": lambda path: replace(path, LARGE),
    "replace-by-longer": lambda path: replace(path, LARGE + 100),
    "replace-by-shorter": lambda path: replace(path, 100),
}


@pytest.mark.parametrize("noticed", [False, True])
@pytest.mark.parametrize("event", HARMLESS)
def test_a_mapping_reads_on_after_an_outside_event(origin, backing, mount, event, noticed):
    contents = put(origin / "dir/file", LARGE)
    larder = mount(backing, backing_ttl=0)

    def read_across_the_event():
        with opened(larder / "dir/file") as descriptor:
            with mmap.mmap(descriptor, 0, prot=mmap.PROT_READ) as mapping:
                first = mapping[:1]
                HARMLESS[event](origin / "dir/file")
                if noticed:
                    (larder / "dir/file").exists()
                    os.fstat(descriptor)
                return first + mapping[1:] == contents
    assert in_child(read_across_the_event)


def test_a_mapping_reads_on_after_a_rewrite_in_place(origin, backing, mount):
    old, new = put(origin / "file", LARGE), noise(LARGE)
    larder = mount(backing, backing_ttl="1h")

    def read_across_the_rewrite():
        with opened(larder / "file") as descriptor:
            with mmap.mmap(descriptor, 0, prot=mmap.PROT_READ) as mapping:
                mapping[0]
                write_at(origin / "file", 0, new)
                return mapping[-MIB:] in (old[-MIB:], new[-MIB:])
    assert in_child(read_across_the_rewrite)
    is_one_version = (larder / "file").read_bytes() in (old, new)
    assert is_one_version


@pytest.mark.parametrize("sshfs_caches", [False, True])
def test_a_later_open_gets_no_mix_while_an_earlier_one_is_open(request, origin, sshfs, mount,
                                                               sshfs_caches):
    old, new = put(origin / "file", LARGE), noise(LARGE)
    remote = sshfs() if sshfs_caches else request.getfixturevalue("remote")
    larder = mount(remote, backing_ttl="1h")
    with opened(larder / "file") as earlier:
        os.pread(earlier, 4 * KIB, 0)
        write_at(origin / "file", 0, new)
        is_one_version = (larder / "file").read_bytes() in (old, new)
        assert is_one_version


@pytest.mark.parametrize("by_fstat", [False, True])
@pytest.mark.parametrize("size, is_cached, option", [
    (0, True, "rw"), (100, True, "rw"), (4 * KIB, True, "ro"), (2 * MIB + 1, True, "rw"),
    (2 * MIB + 1, True, "ro"), (LARGE, False, "rw"),
])
def test_an_open_file_sees_its_file_grow(origin, backing, mount, size, is_cached, option, by_fstat):
    contents = put(origin / "log", size)
    larder = mount(backing, option, backing_ttl=0)
    if is_cached:
        cached(larder, "log")
    with opened(larder / "log") as descriptor:
        os.pread(descriptor, 100, max(size - 100, 0))
        for length in (10, 5000, 1, 6 * MIB, 10):
            append(origin / "log", more := noise(length))
            end = len(contents) + length
            if by_fstat:
                wait_until(lambda: os.fstat(descriptor).st_size == end, "fstat shows the growth")
            wait_until(lambda: os.pread(descriptor, 1, end - 1), "a read shows the growth")
            assert os.pread(descriptor, length, len(contents)) == more
            contents += more
        assert read_all(descriptor) == contents
    assert reread(larder / "log") == contents


def test_following_a_cached_log_fetches_little_more_than_its_new_lines(origin, remote, mount):
    size = len(put(origin / "log", 8 * MIB))
    larder = mount(remote, backing_ttl=0)
    cached(larder, "log")
    before = remote.link.bytes_down
    with opened(larder / "log") as descriptor:
        for line in range(20):
            append(origin / "log", b"%04d\n" % line)
            assert os.pread(descriptor, 100, size + 5 * line) == b"%04d\n" % line
    assert remote.link.bytes_down - before < 512 * KIB


@contextlib.contextmanager
def tail(flag, path, output):
    with output.open("wb") as file:
        process = subprocess.Popen(["tail", flag, "--sleep-interval=0.02", path], stdout=file,
                                   stderr=subprocess.DEVNULL)

    def shows(line):
        wait_until(lambda: output.read_bytes().endswith(line), f"tail shows {line}")
    try:
        yield shows
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize("flag", ["-f", "-F"])
def test_tail_follows_a_log_although_sshfs_caches_its_size(tmp_path, origin, sshfs, mount, flag):
    put(origin / "log", b"first\n")
    larder = mount(sshfs("dcache_timeout=3600"), backing_ttl="50ms")
    with tail(flag, larder / "log", tmp_path / "output") as shows:
        shows(b"first\n")
        for number in range(5):
            append(origin / "log", line := b"line %d\n" % number)
            shows(line)
    assert (tmp_path / "output").read_bytes() == (origin / "log").read_bytes()


@pytest.mark.parametrize("flag, rotate, has_grown", [
    ("-F", lambda log: log.rename(log.with_suffix(".1")), False),
    ("-F", lambda log: log.rename(log.with_suffix(".1")), True),
    ("-F", lambda log: os.truncate(log, 0), False),
    ("-F", lambda log: os.truncate(log, 0), True),
], ids=["rename", "grow-and-rename", "truncate", "grow-and-truncate"])
def test_tail_follows_a_log_that_is_rotated(tmp_path, origin, backing, mount, flag, rotate,
                                            has_grown):
    put(origin / "log", b"a long first line\n")
    larder = mount(backing, backing_ttl="50ms")
    with tail(flag, larder / "log", tmp_path / "output") as shows:
        shows(b"first line\n")
        if has_grown:
            append(origin / "log", b"second\n")
            shows(b"second\n")
        rotate(origin / "log")
        for line in (b"new\n", b"newer\n"):
            append(origin / "log", line)
            shows(line)


REWRITES = {
    "longer": lambda old: noise(len(old) + 100),
    "other-start": lambda old: noise(10) + old[10:] + noise(100),
    "other-end": lambda old: old[:-1] + bytes([old[-1] ^ 1]) + noise(100),
}


@pytest.mark.parametrize("size", [5000, 2 * MIB + 1])
@pytest.mark.parametrize("rewrite", REWRITES)
def test_a_rewrite_is_not_taken_for_growth(origin, backing, mount, rewrite, size):
    old = put(origin / "file", size)
    larder = mount(backing, backing_ttl=0)
    cached(larder, "file")
    with opened(larder / "file") as descriptor:
        (origin / "file").write_bytes(new := REWRITES[rewrite](old))
        assert os.fstat(descriptor).st_size == size
        assert read_all(descriptor) == old
        assert (larder / "file").read_bytes() == new


def test_a_rewrite_that_passes_for_growth_reaches_no_later_open(origin, backing, mount):
    size = len(put(origin / "file", 8 * MIB))
    larder = mount(backing, backing_ttl=0)
    cached(larder, "file")
    with opened(larder / "file") as descriptor:
        write_at(origin / "file", size // 3, b"changed")
        append(origin / "file", b"more")
        os.fstat(descriptor)
        assert (larder / "file").read_bytes() == (origin / "file").read_bytes()
    larder.remount()
    assert (larder / "file").read_bytes() == (origin / "file").read_bytes()


def test_a_pin_passes_to_a_file_that_replaces_an_open_one(cli, origin, mount):
    put(origin / "file", 100)
    larder = mount(backing_ttl=0)
    cli("pin", larder / "file")
    with opened(larder / "file"):
        replace(origin / "file", 50)
        assert (larder / "file").stat().st_size == 50
        larder.wait_cached("file")
        assert larder.stats()["pinned_files"] == 1


@pytest.fixture(params=["local", "sshfs", "uncached sshfs"])
def shared(request, origin, sshfs):
    """`origin`, as a machine sees it that shares it with others."""
    if request.param == "local":
        return origin
    return sshfs() if request.param == "sshfs" else request.getfixturevalue("remote")


@pytest.mark.parametrize("ttl", [0, "1h"])
@pytest.mark.parametrize("flags", [os.O_WRONLY, os.O_RDWR, os.O_WRONLY | os.O_CREAT, None],
                         ids=["write", "read-write", "create", "set-later"])
def test_appends_from_two_machines_all_arrive(origin, shared, mount, flags, ttl):
    expected = b"" if (flags or 0) & os.O_CREAT else put(origin / "log", b"first\n")
    larder = mount(shared, backing_ttl=ttl)
    if expected:
        cached(larder, "log")
    with opened(larder / "log", os.O_WRONLY if flags is None else flags | os.O_APPEND) as ours:
        fcntl.fcntl(ours, fcntl.F_SETFL, os.O_APPEND)
        for number in range(12):
            os.write(ours, line := b"ours %d\n" % number)
            wait_until(lambda: line in (origin / "log").read_bytes(), "our line has arrived")
            append(origin / "log", b"theirs\n")
            expected += line + b"theirs\n"
        os.write(ours, b"last\n")
        assert (larder / "log").read_bytes() == expected + b"last\n"
    assert (origin / "log").read_bytes() == reread(larder / "log") == expected + b"last\n"


def test_a_file_that_allows_only_appends_takes_them(origin, mount, cleanup):
    put(origin / "log", b"first\n")
    subprocess.run(["chattr", "+a", origin / "log"], check=True)
    cleanup.callback(subprocess.run, ["chattr", "-a", origin / "log"], check=True)
    larder = mount()
    append(larder / "log", b"second\n")
    with pytest.raises(PermissionError):
        write_at(larder / "log", 0, b"x")
    assert (origin / "log").read_bytes() == reread(larder / "log") == b"first\nsecond\n"


def test_a_handle_that_appends_can_still_write_in_place(origin, shared, mount):
    put(origin / "file", b"0123456789")
    larder = mount(shared)
    with opened(larder / "file", os.O_RDWR | os.O_APPEND) as descriptor:
        os.write(descriptor, b"a")
        with mmap.mmap(descriptor, 0) as mapping:
            mapping[0:1] = b"M"
            mapping.flush()
        fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)
        os.pwrite(descriptor, b"P", 1)
        fcntl.fcntl(descriptor, fcntl.F_SETFL, os.O_APPEND)
        os.write(descriptor, b"b")
    assert (origin / "file").read_bytes() == reread(larder / "file") == b"MP23456789ab"


def test_an_append_by_one_machine_alone_keeps_the_copy(origin, shared, mount):
    contents = put(origin / "log", 100)
    larder = mount(shared)
    cached(larder, "log")
    before = larder.stats()["fetched_bytes"]
    for _ in range(3):
        append(larder / "log", b"line\n")
    assert reread(larder / "log") == contents + 3 * b"line\n"
    assert larder.stats()["fetched_bytes"] == before


def test_creating_a_name_that_another_machine_has_just_made(origin, shared, mount):
    larder = mount(shared, backing_ttl="1h")
    assert os.listdir(larder.mountpoint) == []
    for name in ("open", "exclusive", "symlink"):
        put(origin / name, b"theirs\n")
    (origin / "directory").mkdir()

    append(larder / "open", b"ours\n")
    assert (origin / "open").read_bytes() == b"theirs\nours\n"
    with pytest.raises(FileExistsError):
        os.open(larder / "exclusive", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    with pytest.raises(FileExistsError):
        os.symlink("target", larder / "symlink")
    subprocess.run(["mkdir", "-p", larder / "directory"], check=True)


def test_two_machines_create_the_same_names_at_once(origin, sshfs, mount):
    machines = [mount(sshfs()), mount(sshfs())]
    script = 'for i in $(seq 60); do echo "$1" >> "$i" || exit; done'
    writers = [subprocess.Popen(["sh", "-c", script, "-", str(number)], cwd=machine.mountpoint)
               for number, machine in enumerate(machines)]
    assert [writer.wait() for writer in writers] == [0, 0]
    assert [sorted(path.read_text().split()) for path in origin.iterdir()] == 60 * [["0", "1"]]


@pytest.mark.parametrize("size", [3 * MIB, 3 * MIB + 1000, 10])
def test_a_reader_gets_no_zeros_from_a_file_that_was_truncated(origin, shared, mount, size):
    contents = put(origin / "file", LARGE)
    larder = mount(shared, backing_ttl="1h")
    with open(larder / "file", "rb", buffering=0) as file:
        read = file.read(4)
        os.truncate(origin / "file", size)
        while piece := file.read(128 * KIB):
            read += piece
    is_a_prefix = contents.startswith(read)
    assert is_a_prefix and len(read) >= size


def test_a_write_in_place_never_reaches_the_file_that_took_the_name(origin, shared, mount):
    put(origin / "log", b"old")
    larder = mount(shared, backing_ttl="1h")
    with opened(larder / "log", os.O_RDWR | os.O_APPEND) as descriptor:
        (origin / "log").rename(origin / "log.1")
        (origin / "log").write_bytes(b"new")
        fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)
        with contextlib.suppress(OSError):
            os.pwrite(descriptor, b"X", 0)
    assert (origin / "log").read_bytes() == b"new"


def test_a_handle_that_also_writes_reads_the_file_that_it_opened(origin, shared, mount):
    old = put(origin / "file", 100)
    larder = mount(shared, backing_ttl="1h")
    with opened(larder / "file", os.O_RDWR) as descriptor:
        replace(origin / "file", 100)
        (origin / "file").touch()
        assert os.pread(descriptor, 100, 0) == old


def test_a_reader_follows_a_log_that_two_machines_append_to(origin, backing, mount):
    put(origin / "log", b"1")
    larder = mount(backing, backing_ttl=0)
    cached(larder, "log")
    with opened(larder / "log") as reader:
        with opened(larder / "log", os.O_RDWR | os.O_APPEND) as writer:
            os.write(writer, b"2")
            wait_until(lambda: (origin / "log").read_bytes() == b"12", "our byte has arrived")
            append(origin / "log", b"33")
            os.write(writer, b"4")
            assert os.pread(writer, 100, 0) == b"12334"
        append(origin / "log", b"5")
        wait_until(lambda: read_all(reader) == b"123345", "the reader has every byte")


def test_a_log_that_was_read_whole_is_followed_after_a_rename(origin, mount):
    contents = put(origin / "log", 300 * KIB)
    larder = mount(backing_ttl=0)
    with opened(larder / "log") as descriptor:
        assert read_all(descriptor) == contents
        larder.wait_cached("log")
        (origin / "log").rename(origin / "log.1")
        append(origin / "log.1", b"more")
        assert read_all(descriptor) == contents + b"more"
