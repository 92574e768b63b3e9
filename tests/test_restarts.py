"""`larder restart`, and a crash of the serving process: the mount and all that is open go on."""

import contextlib
import errno
import fcntl
import http.client
import itertools
import mmap
import os
import shutil
import signal
import socket
import struct
import subprocess
import threading
from pathlib import Path

import pytest

from rig import build, mounts, processes
from rig.wait import PATIENCE, wait_until
from support import disks
from support.cache import assert_hit, copies, wait_until_idle
from support.commands import AS_NOBODY, NOBODY, Sandbox, is_running, public_binary
from support.faults import KILL, inject_faults
from support.files import (KIB, MIB, append, fails_with, noise, opened, patched, put, reread,
                           snapshot)
from support.processes import Background, in_child
from support.request_log import Follower


@pytest.fixture
def supervised(mount):
    """As mount(), but a crash of the serving process does not end the mount."""
    def make(*arguments, start=True, **settings):
        larder = mount(*arguments, start=False, **settings)
        larder.recovers = True
        return larder.start() if start else larder
    return make


@pytest.fixture(params=["restart", "crash"])
def replace(request):
    """replace(larder) has the serving process replaced, in each of the two ways."""
    return lambda larder: getattr(larder, request.param)()


@pytest.fixture
def hold(supervised, cleanup):
    """hold(path, flags) opens a file until the mounts that were made before it stop."""
    return lambda *arguments: cleanup.enter_context(opened(*arguments))


def read_anew(descriptor):
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(descriptor, 64 * MIB, 0)


def is_locked(path):
    def attempt(lock):
        with opened(path, os.O_RDWR) as descriptor, contextlib.suppress(BlockingIOError):
            lock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return False
        return True
    return in_child(lambda: attempt(fcntl.flock) and attempt(fcntl.lockf))


def wait_released(larder, name):
    """Until the file is cached, and a further open is a hit that has no descriptor."""
    larder.fetch(name)
    wait_until_idle(larder)


# What is open

@pytest.mark.core
def test_what_is_open_goes_on(origin, backing, supervised, hold, replace):
    files = {name: put(origin / "deep/down" / name, size)
             for name, size in [("small", 5000), ("hit", 2 * MIB), ("miss", 20 * MIB),
                                ("mapped", 2 * MIB), ("locked", 100)]}
    names = {f"name{number:04}" for number in range(700)}
    for name in names:
        put(origin / "many" / name, b"")
    larder = supervised(backing)
    first = larder.stats()
    for name in ("small", "hit"):
        wait_released(larder, f"deep/down/{name}")
    directory = hold(larder / "deep/down", os.O_PATH)  # as a working directory is
    descriptors = {name: hold(larder / "deep/down" / name) for name in files}
    assert os.pread(descriptors["miss"], 100, 0) == files["miss"][:100]
    locked = hold(larder / "deep/down/locked", os.O_RDWR)
    fcntl.flock(locked, fcntl.LOCK_EX)
    fcntl.lockf(locked, fcntl.LOCK_EX)
    files["locked"] = patched(files["locked"], 50, b"written before")
    os.pwrite(locked, b"written before", 50)

    with (mmap.mmap(descriptors["mapped"], 0, prot=mmap.PROT_READ) as mapping,
          os.scandir(larder / "many") as listing):
        listed = [next(listing).name]
        replace(larder)
        replace(larder)
        assert mapping[:] == files["mapped"]
        assert sorted(listed + [entry.name for entry in listing]) == sorted(names)
        assert is_locked(larder / "deep/down/locked")
    assert {name: read_anew(descriptors[name]) for name in files} == files
    os.mkdir("made", dir_fd=directory)
    assert (origin / "deep/down/made").is_dir()
    assert larder.stats()["pid"] != first["pid"]
    assert (first["restarts"], larder.stats()["restarts"]) == (0, 2)


def test_files_that_have_lost_their_names_keep_their_bytes(origin, backing, supervised, cleanup,
                                                           replace):
    def replace_through(name):
        (larder / "new").write_bytes(b"other")
        os.rename(larder / "new", larder / name)

    def replace_outside(name):
        put(origin / "new", 3 * MIB + 1)  # on sshfs, the mtime may be the same
        os.rename(origin / "new", origin / name)

    def replace_and_look(name):
        replace_outside(name)
        assert reread(larder / name) == (origin / name).read_bytes()

    losses = [lambda name: os.unlink(larder / name), replace_through, replace_outside,
              replace_and_look]
    cases = {f"{state}{size}-{number}": (state, size, lose)
             for state, size in [("hit", 5000), ("hit", 3 * MIB), ("miss", 3 * MIB)]
             for number, lose in enumerate(losses)}
    contents = {name: put(origin / name, size) for name, (_, size, _) in cases.items()}
    larder = supervised(backing, backing_ttl=0, prefetch_mode="off")
    for name in cases:
        if name.startswith("hit"):
            wait_released(larder, name)
    with contextlib.ExitStack() as stack:
        descriptors = {name: stack.enter_context(opened(larder / name)) for name in cases}
        for name, (_, _, lose) in cases.items():
            lose(name)
        for _ in range(2):
            replace(larder)
            for name, descriptor in descriptors.items():
                assert read_anew(descriptor) == contents[name], name
    wait_until_idle(larder)
    wait_until(lambda: len(copies(larder)) == larder.stats()["cached_files"], "the old copies go")


def test_a_file_that_is_replaced_during_the_pause_is_not_mistaken(origin, supervised, hold):
    contents = {name: put(origin / name, 3 * MIB) for name in ("hit", "miss")}
    larder = supervised(prefetch_mode="off", backing_ttl=0)
    wait_released(larder, "hit")
    descriptors = {name: hold(larder / name) for name in contents}
    with larder.crashed():
        for name in contents:
            before = (origin / name).stat()
            put(origin / "new", 3 * MIB)
            os.utime(origin / "new", ns=(before.st_atime_ns, before.st_mtime_ns))
            os.rename(origin / "new", origin / name)
    for name in contents:
        assert reread(larder / name) == (origin / name).read_bytes()
        assert read_anew(descriptors[name]) == contents[name]


@pytest.mark.parametrize("mode", ["through", "back"])
def test_writers_go_on(origin, backing, supervised, cleanup, replace, mode):
    expected = {"edited": put(origin / "edited", MIB), "log": put(origin / "log", 100),
                "made": b"", "unlinked": b""}
    larder = supervised(backing, write_mode=mode, write_delay="1h")
    larder.fetch("edited")
    with contextlib.ExitStack() as stack:
        descriptors = {name: stack.enter_context(opened(
            larder / name, os.O_RDWR | os.O_CREAT | (os.O_APPEND if name == "log" else 0)))
            for name in expected}
        for round in range(3):
            for name, descriptor in descriptors.items():
                offset = len(expected[name]) if name == "log" else round * 70_000
                os.pwrite(descriptor, patch := noise(50_000), offset)
                expected[name] = patched(expected[name], offset, patch)
            if round == 0:
                os.unlink(larder / "unlinked")
            replace(larder)
            assert {name: read_anew(descriptors[name]) for name in expected} == expected
    assert larder.stats()["pending_files"] == (2 if mode == "back" else 0)
    larder.sync()
    for name in ("edited", "log", "made"):
        assert (origin / name).read_bytes() == reread(larder / name) == expected[name]
    assert larder.stats()["conflicts"] == 0


def test_passthrough_goes_on(origin, supervised, hold, replace):
    """The kernel fails an open that does not join the I/O mode of the file's other handles."""
    contents = {name: put(origin / name, 2 * MIB) for name in ("hit", "miss")}
    larder = supervised(origin, "ro")
    wait_released(larder, "hit")
    descriptors = {name: hold(larder / name) for name in contents}
    passed_through = larder.stats()["passthrough_opens"]
    larder.fetch("miss")
    replace(larder)
    for name in contents:
        assert reread(larder / name) == read_anew(descriptors[name]) == contents[name]
    assert larder.stats()["passthrough_opens"] == passed_through


def test_a_reader_follows_a_log_across_it(origin, supervised, hold, replace):
    contents = put(origin / "log", 200 * KIB)
    larder = supervised(backing_ttl=0)
    wait_released(larder, "log")
    log = hold(larder / "log")
    for _ in range(3):
        append(origin / "log", more := noise(1000))
        contents += more
        assert os.fstat(log).st_size == len(contents) and read_anew(log) == contents
        replace(larder)


def test_the_kernel_still_hears_of_changes(origin, supervised, cli, replace):
    put(origin / "directory/file", b"old")
    larder = supervised(backing_ttl="forever")
    assert larder.fetch("directory/file") == b"old"
    replace(larder)
    put(origin / "directory/file", b"and new")
    cli("refresh", larder.mountpoint)
    assert (larder / "directory/file").stat().st_size == 7
    assert (larder / "directory/file").read_bytes() == b"and new"


def test_a_restart_keeps_the_cache_fresh(origin, remote, supervised):
    contents = put(origin / "directory/file", MIB)
    larder = supervised(remote, backing_ttl="1h", prefetch_mode="off")
    wait_released(larder, "directory/file")
    larder.restart()
    with remote.link.stalled():
        assert_hit(larder, "directory/file", contents)
        assert larder.stats()["backing_state"] == "up"


def test_a_mount_over_its_backing_directory_goes_on(origin, supervised, hold, replace):
    contents = put(origin / "file", 1000)
    beneath = hold(origin, os.O_PATH)
    larder = supervised(origin, mountpoint=origin)
    replace(larder)
    assert reread(larder / "file") == contents
    (larder / "made").write_bytes(b"new")
    assert os.stat("made", dir_fd=beneath).st_size == 3


def test_without_a_database_no_file_is_taken_for_another(tmp_path, origin, supervised, hold, cli):
    contents = {f"file{number}": put(origin / f"file{number}", 1000) for number in range(20)}
    larder = supervised(start=False, backing_ttl="1h")
    faults = inject_faults(larder)
    faults.cache.arm(errno.EIO)
    larder.start()
    faults.cache.disarm()
    assert {name: reread(larder / name) for name in contents} == contents
    held = hold(larder / "file7")
    assert "database" in cli("restart", larder.mountpoint, status=1).stderr
    larder.crash()
    assert sorted(os.listdir(larder.mountpoint)) == sorted(contents)
    assert {name: reread(larder / name) for name in reversed(contents)} == contents
    assert read_anew(held) == contents["file7"]


# Calls that are under way

def test_a_hung_backing_mount_holds_up_neither(origin, remote, supervised, hold, replace):
    contents = {name: put(origin / name, MIB) for name in ("cached", "open", "unknown")}
    larder = supervised(remote, backing_ttl="1h", backing_timeout="1h", prefetch_mode="off")
    wait_released(larder, "cached")
    cached, missing = hold(larder / "cached"), hold(larder / "open")
    with remote.link.stalled():
        before = remote.link.requests
        read = Background(os.pread, missing, MIB, 0)
        wait_until(lambda: remote.link.requests > before, "the read has reached the link")
        replace(larder)
        assert os.pread(cached, 100, 5000) == contents["cached"][5000:5100]
    assert read.result() == contents["open"]
    assert reread(larder / "unknown") == contents["unknown"]


def test_a_restart_waits_for_a_slow_change(origin, remote, supervised):
    put(origin / "old", b"contents")
    larder = supervised(remote)
    (larder / "old").stat()
    remote.link.shape(round_trip=0.1)
    before = remote.link.requests
    rename = Background(os.rename, larder / "old", larder / "new")
    wait_until(lambda: remote.link.requests > before, "the rename has begun")
    larder.restart()
    rename.result()
    assert os.listdir(origin) == ["new"]


def test_no_call_fails_at_a_restart(origin, backing, supervised):
    larder = supervised(backing)
    stop = threading.Event()

    def churn(name):
        for number in itertools.count():
            if stop.is_set():
                return number
            os.mkdir(larder / f"{name}.draft")
            os.rename(larder / f"{name}.draft", larder / f"{name}.done")
            append(larder / name, b"%d\n" % number)
            os.rmdir(larder / f"{name}.done")

    workers = {name: Background(churn, name) for name in "abc"}
    try:
        for _ in range(5):
            larder.restart()
    finally:
        stop.set()
    for name, worker in workers.items():
        lines = b"".join(b"%d\n" % number for number in range(worker.result()))
        assert (origin / name).read_bytes() == reread(larder / name) == lines


@pytest.mark.parametrize("mode, seam", [("through", "backing"), ("through", "cache"),
                                        ("back", "pending"), ("back", "cache")])
def test_a_crash_at_any_point_makes_a_change_once_or_fails_it(origin, ram, supervised, mode, seam):
    """Set LARDER_STRIDE=1 to try every point."""
    def attempt(change, *arguments):
        try:
            change(*arguments)
        except OSError as error:
            assert error.errno == errno.EIO
            return False
        return True

    def work(place, contents):
        with opened(place / "edited", os.O_RDWR) as edited, opened(place / "removed") as removed:
            os.pwrite(edited, b"patch", 10)
            appended = attempt(append, place / "log", b"line\n")
            renamed = attempt(os.rename, place / "edited", place / "renamed")
            unlinked = attempt(os.unlink, place / "removed")
            larder.sync()
            os.pwrite(edited, b"again", 20)
            wanted = patched(patched(contents, 10, b"patch"), 20, b"again")
            assert (read_anew(edited), read_anew(removed)) == (wanted, contents)
        larder.sync()
        real = origin / place.name
        assert (real / "log").read_bytes() in [contents + b"line\n"] + [contents] * (not appended)
        [name] = {"renamed", "edited"} & set(os.listdir(real))
        assert (real / name).read_bytes() == wanted and (name == "renamed" or not renamed)
        assert not (unlinked and (real / "removed").exists())
        wait_until(lambda: snapshot(place) == snapshot(real), "the mount shows what is there")

    larder = supervised(start=False, cache_dir=ram / "cache", write_mode=mode, write_delay="1h",
                        backing_ttl="1h", prefetch_mode="off")
    faults = getattr(inject_faults(larder), seam)
    larder.start()
    stride = int(os.environ.get("LARDER_STRIDE", 5))
    for number, call in enumerate(itertools.count(1, stride)):
        contents = noise(1000)
        for name in ("edited", "log", "removed"):
            put(origin / f"case{call}" / name, contents)
        subprocess.run([build.LARDER, "refresh", larder.mountpoint], check=True)
        larder.fetch(f"case{call}/edited")
        if number % 6 == 5:
            larder.remount()  # too many crashes in a row would end the mount
        faults.arm(KILL, call, lasting=False)
        try:
            work(larder / f"case{call}", contents)
        finally:
            crashed = faults.disarm()
            larder.crashes += crashed
        if not crashed:
            break
    assert number > 0


def test_a_warm_goes_on(origin, remote, supervised, replace):
    contents = {f"file{number}": put(origin / f"file{number}", 300 * KIB) for number in range(20)}
    larder = supervised(remote, backing_timeout="1h")
    remote.link.stall_after(MIB)
    with subprocess.Popen([build.LARDER, "warm", larder.mountpoint]) as warm:
        try:
            wait_until(lambda: remote.link.holds_back_replies, "the warm is under way")
            replace(larder)
        finally:
            remote.link.resume()
        assert warm.wait(PATIENCE) == 0
    assert [larder.state(name) for name in contents] == ["cached"] * len(contents)


def test_larder_log_goes_on(tmp_path, origin, supervised, replace):
    put(origin / "file", 100)
    larder = supervised()
    with contextlib.closing(Follower(larder, tmp_path / "lines")) as log:
        log.lines()
        replace(larder)
        log.lines()
        larder.fetch("file")
        log.await_line(op="open", path="file")


# A successor that cannot take over

def test_a_bad_config_leaves_the_old_process_serving(tmp_path, origin, supervised, cli):
    put(origin / "file", b"contents")
    larder = supervised(start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[cache]\nsize = 10M\n")
    pid = larder.start().pid
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for config, why in [("[cache]\nsize = much\n", f"{larder.config}:2"),
                            (f"[metrics]\nlisten = {taken.getsockname()[1]}\n", "metrics.listen")]:
            larder.config.write_text(config)
            assert why in cli("restart", larder.mountpoint, status=1).stderr
            assert (larder.stats()["pid"], larder.stats()["restarts"]) == (pid, 0)
    larder.config.write_text("[cache]\nsize = much\n")
    larder.crash()
    assert reread(larder / "file") == b"contents"
    assert larder.stats()["capacity_bytes"] == 10 * MIB


def test_another_format_or_version_is_refused(supervised, cli):
    larder = supervised()
    pid = larder.pid
    states = [link for link in Path(f"/proc/{pid}/fd").iterdir()
              if "larder-state" in os.path.realpath(link)]
    header = min(states, key=lambda link: int(link.name))
    for path, newer, why in [(larder.cache_dir / "format", b"larder-cache 9", "a newer larder"),
                             (header, struct.pack("I", 99), "version 99")]:
        with opened(path, os.O_RDWR) as descriptor:
            before = os.pread(descriptor, len(newer), 0)
            os.pwrite(descriptor, newer, 0)
            assert why in cli("restart", larder.mountpoint, status=1).stderr
            os.pwrite(descriptor, before, 0)
        assert larder.stats()["pid"] == pid
    larder.restart()


@pytest.mark.parametrize("error", [KILL, errno.EIO])
def test_the_old_program_goes_on_if_the_new_one_fails_to_start(origin, supervised, hold, error):
    contents = put(origin / "file", 3 * MIB)
    larder = supervised(start=False)
    faults = inject_faults(larder)
    larder.binary = build.LARDER
    removed = hold(larder.start() / "file")
    os.unlink(larder / "file")
    faults.cache.arm(error)
    result = subprocess.run([build.LARDER_FAULTY, "restart", larder.mountpoint],
                            capture_output=True, text=True)
    assert result.returncode == 1 and "the new larder" in result.stderr
    assert read_anew(removed) == contents
    assert Path(f"/proc/{larder.stats()['pid']}/exe").samefile(build.LARDER)


def test_crashes_in_a_row_end_the_mount(origin, supervised, cli):
    put(origin / "file", 100)
    larder = supervised(start=False)
    faults = inject_faults(larder)
    larder.start()
    faults.requests.arm(KILL)
    with fails_with(errno.ENOTCONN, errno.ECONNABORTED):
        while True:
            os.statvfs(larder.mountpoint)
            os.stat(larder / "file")
    larder.crashes = 8
    larder.wait(expected_status=1)
    assert "giving up" in larder.log() and not mounts.mounted_at(larder.mountpoint)
    cli("check", "--repair", larder.cache_dir)


def test_a_request_that_may_be_the_cause_of_crashes_fails(origin, remote, supervised):
    contents = put(origin / "file", 100)
    larder = supervised(remote, backing_timeout="1h")
    with remote.link.stalled():
        before = remote.link.requests
        miss = Background(reread, larder / "file")
        wait_until(lambda: remote.link.requests > before, "the miss has reached the link")
        for _ in range(3):
            larder.crash(signal.SIGALRM)
        assert miss.failure().errno == errno.EIO
    assert reread(larder / "file") == contents


def test_a_full_cache_disk_and_a_size_below_the_pins_are_refused(tmp_path, origin, supervised, cli):
    put(origin / "file", 2 * MIB)
    disk = disks.tmpfs(tmp_path / "disk", "size=200M")
    larder = supervised(cache_dir=disk / "cache", start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.touch()
    cli("pin", larder.start() / "file")
    larder.config.write_text("cache.size = 1M\n")
    assert "pinned" in cli("restart", larder.mountpoint, status=1).stderr
    larder.config.write_text("cache.size = 20000000\n")
    with opened(disk / "filler", os.O_WRONLY | os.O_CREAT) as filler:
        os.posix_fallocate(filler, 0, shutil.disk_usage(disk).free - MIB)
    assert "is full" in cli("restart", larder.mountpoint, status=1).stderr
    os.unlink(disk / "filler")
    assert "restarted" in cli("restart", larder.mountpoint).stderr


def test_a_restart_without_the_holder_is_refused(supervised, cli):
    larder = supervised()
    [holder] = [child.pid for child in processes.running()
                if child.parent == larder.process.pid and child.name == "larder-holder"]
    os.kill(holder, signal.SIGKILL)
    wait_until(lambda: not processes.find(holder), "the holder is gone")
    assert "larder-holder" in cli("restart", larder.mountpoint, status=1).stderr


# The command, and the processes

def test_a_program_from_a_sandbox_or_from_the_mount_is_refused(tmp_path, supervised):
    def restart_by(*command):
        return subprocess.run([*command, "restart", larder.mountpoint], capture_output=True,
                              text=True).stderr

    larder = supervised()
    assert "stored on that mount" in restart_by(public_binary(larder.mountpoint))
    assert "sandbox" in restart_by("unshare", "--mount", public_binary(tmp_path))
    assert larder.stats()["restarts"] == 0
    restart_by("unshare", "--mount", build.LARDER)
    assert larder.stats()["restarts"] == 1


def test_the_called_program_takes_over_with_the_settings_of_a_new_mount(tmp_path, origin,
                                                                        supervised, cleanup):
    larder = supervised(start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.touch()
    larder.start()
    reserved = cleanup.enter_context(socket.socket())
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind(("127.0.0.1", 0))
    port = reserved.getsockname()[1]
    larder.config.write_text(f"[write]\nmode = back\ndelay = 1h\n[metrics]\nlisten = {port}\n")
    larder.binary = Path(shutil.copy(build.LARDER, tmp_path / "upgraded"))
    larder.restart()
    larder.binary.unlink()
    larder.binary = build.LARDER
    (larder / "file").write_bytes(b"pending")
    larder.crash()
    assert os.readlink(f"/proc/{larder.stats()['pid']}/exe").startswith(f"{tmp_path}/upgraded")
    assert larder.stats()["pending_files"] == 1 and not (origin / "file").exists()
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", "/metrics")
        assert b"larder_hits_total" in connection.getresponse().read()


def test_settings_that_stay_are_named(tmp_path, origin, cli):
    config, mountpoint = tmp_path / "larder.conf", tmp_path / "mount"
    mountpoint.mkdir()
    config.write_text("[cache]\ndir = first\npassthrough = off\n")
    cli("mount", "-c", config.name, "-o", "ro", "origin", "mount", cwd=tmp_path)
    config.write_text("[cache]\ndir = second\n")
    assert "remount: cache.dir, cache.passthrough" in cli("restart", mountpoint).stderr
    cli("unmount", mountpoint)
    assert (tmp_path / "first/clean").exists() and not (tmp_path / "second").exists()


def test_only_the_owner_and_root_may_ask(tmp_path, origin, supervised):
    binary = public_binary(tmp_path)
    larder = supervised(origin, "allow_other")
    result = subprocess.run([*AS_NOBODY, binary, "restart", larder.mountpoint],
                            capture_output=True, text=True)
    assert result.returncode == 1 and "owner" in result.stderr
    assert larder.stats()["restarts"] == 0


def test_a_users_mount_stays_the_users(tmp_path, origin):
    put(origin / "file", b"contents")
    binary, home = public_binary(tmp_path), tmp_path / "home"
    (home / "mount").mkdir(parents=True)
    for path in (home, home / "mount"):
        os.chown(path, NOBODY, NOBODY)
    with Sandbox(tmp_path) as sandbox:
        sandbox.open_fuse_to_all()
        sandbox.run(*AS_NOBODY, binary, "mount", "--cache-dir", home / "cache", origin,
                    home / "mount")
        for caller in (AS_NOBODY, []):
            sandbox.run(*caller, binary, "restart", home / "mount")
        sandbox.run(*AS_NOBODY, "cat", home / "mount/file")
        sandbox.run(*AS_NOBODY, binary, "unmount", home / "mount")
    assert {path.stat().st_uid for path in (home / "cache").rglob("*")} == {NOBODY}


def test_killing_the_foreground_process_ends_the_mount_and_frees_the_cache(origin, supervised, cli,
                                                                           replace):
    larder = supervised()
    replace(larder)
    assert "in use" in cli("check", larder.cache_dir, status=1).stderr
    pid = larder.pid
    larder.kill()
    assert not is_running(pid)
    with fails_with(errno.ENOTCONN):
        os.statvfs(larder.mountpoint)
    cli("check", "--repair", larder.cache_dir)


def test_a_signal_to_the_whole_group_counts_once(origin, remote, supervised, replace):
    """A second one would leave the pending change unsent."""
    larder = supervised(remote, write_mode="back", write_delay="1h")
    replace(larder)
    (larder / "file").write_bytes(b"pending")
    remote.link.shape(round_trip=0.05)
    os.killpg(larder.process.pid, signal.SIGINT)
    larder.wait()
    assert (origin / "file").read_bytes() == b"pending"
    assert not mounts.mounted_at(larder.mountpoint) and (larder.cache_dir / "clean").exists()


def test_under_a_low_file_size_limit_the_mount_works_and_refuses(origin, supervised, cli):
    contents = put(origin / "file", 1000)
    larder = supervised(start=False)
    larder.wrapper = ["prlimit", f"--fsize={512 * KIB}"]
    assert larder.start().fetch("file") == contents
    assert "ulimit -f" in cli("restart", larder.mountpoint, status=1).stderr
    assert_hit(larder, "file", contents)
