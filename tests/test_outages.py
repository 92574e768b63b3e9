"""A backing mount that hangs, dies or goes away.

To show that a call does not wait for the backing mount, the timeout is an hour: one that did
would hang.
"""

import errno
import http.client
import os
import signal
import socket
import subprocess
import threading
import time

import pytest

from rig import mounts, processes
from rig.wait import PATIENCE, wait_until
from support import disks
from support.cache import assert_hit, wait_for_stat, wait_until_idle
from support.files import (KIB, MIB, append, assert_same_tree, fails_with, opened, put,
                           reread, write_at)
from support.processes import Background

pytestmark = pytest.mark.core

TIMEOUT = 2


def wait_for_state(larder, state):
    wait_for_stat(larder, "backing_state", lambda found: found == state)


def wait_until_stuck(calls):
    wait_until(lambda: all(call.is_stuck() for call in calls), "every call is stuck")


def unmount_while_idle(larder, remote):
    wait_until_idle(larder)
    # A call of larder's own that is just under way keeps the mount busy for that moment.
    wait_until(lambda: subprocess.run(["umount", remote.mountpoint]).returncode == 0,
               "the backing mount can be unmounted")
    remote.wait()


@pytest.mark.parametrize("stuck_in", ["lookup", "read", "write"])
def test_hits_answer_behind_hundreds_of_stuck_calls(origin, remote, mount, cleanup, stuck_in):
    hit = put(origin / "hit", 3 * MIB)
    files = {f"miss{number}": put(origin / f"miss{number}", 20 * KIB) for number in range(300)}
    larder = mount(remote, backing_ttl="1h", backing_timeout="1h")
    larder.fetch("hit")
    larder.remount()  # the kernel forgets all

    def prepare(name):
        if stuck_in == "lookup":
            return lambda: reread(larder / name)
        if stuck_in == "write":
            (larder / name).stat()
            return lambda: write_at(larder / name, 0, files[name]) or files[name]
        descriptor = cleanup.enter_context(opened(larder / name))
        return lambda: os.read(descriptor, MIB)

    calls = {name: prepare(name) for name in files}
    with remote.link.stalled():
        misses = {name: Background(call) for name, call in calls.items()}
        wait_until_stuck(misses.values())
        assert Background(reread, larder / "hit").result() == hit
        assert Background(os.statvfs, larder.mountpoint).result().f_blocks
        assert Background(larder.stats).result()["hits"] == 1
    assert {name: miss.result() for name, miss in misses.items()} == files


def test_a_hit_answers_behind_a_miss_that_ends_a_long_run_of_hits(origin, remote, mount):
    """During such a run, all workers but one stop taking requests."""
    hit = put(origin / "hit", KIB)
    miss = put(origin / "directory" / "miss", KIB)
    larder = mount(remote, backing_ttl="1h", backing_timeout="1h", prefetch_mode="off")
    larder.fetch("hit")
    hits_are_over = threading.Event()

    def hit_and_then_miss():
        for _ in range(2000):
            os.close(os.open(larder / "hit", os.O_RDONLY))
        hits_are_over.set()
        return reread(larder / "directory" / "miss")

    with remote.link.stalled():
        requests = remote.link.requests
        reader = Background(hit_and_then_miss)
        wait_until(lambda: hits_are_over.is_set() and remote.link.requests > requests,
                   "the miss has reached the link")
        assert Background(reread, larder / "hit").result() == hit
    assert reader.result() == miss


def test_df_and_the_stats_answer_when_everything_has_expired(remote, mount, cli):
    larder = mount(remote, backing_ttl=0, backing_timeout="1h")
    with remote.link.stalled():
        miss = Background((larder / "absent").exists)
        wait_until_stuck([miss])
        for command in (["df"], ["getfattr", "-d"], [larder.binary, "stats"]):
            subprocess.run([*command, larder.mountpoint], check=True, timeout=PATIENCE)
    assert miss.result() is False


def test_expired_files_are_served_after_one_timeout_in_all(origin, remote, mount):
    for number in range(20):
        put(origin / "a/b/c" / str(number), 100 * KIB)
    larder = mount(remote, backing_ttl=0, backing_timeout=TIMEOUT)
    assert_same_tree(larder, origin)
    wait_until_idle(larder)
    with remote.link.stalled():
        start = time.monotonic()
        assert_same_tree(larder, origin)
        assert time.monotonic() - start < 5 * TIMEOUT
        assert larder.stats()["backing_state"] == "down"


def test_offline_fail_refuses_expired_files_but_keeps_them(origin, remote, mount):
    contents = put(origin / "file", MIB)
    larder = mount(remote, backing_ttl=0, backing_timeout=TIMEOUT, backing_offline="fail")
    larder.fetch("file")
    wait_until_idle(larder)
    with remote.link.stalled(), fails_with(errno.EIO):
        reread(larder / "file")
    wait_for_state(larder, "up")
    assert_hit(larder, "file", contents)


def test_misses_and_changes_fail_with_eio_and_nothing_is_dropped(origin, remote, mount):
    cached = put(origin / "cached", MIB)
    put(origin / "known", MIB)
    put(origin / "unlisted" / "file", 1)
    larder = mount(remote, backing_ttl="1h", backing_timeout=TIMEOUT)
    larder.fetch("cached")
    (larder / "known").stat()
    (larder / "unlisted").stat()
    wait_until_idle(larder)

    with remote.link.stalled():
        start = time.monotonic()
        for call in (
            lambda: reread(larder / "known"),
            lambda: reread(larder / "unlisted/file"),
            lambda: os.listdir(larder / "unlisted"),
            lambda: (larder / "new").write_bytes(b"new"),
            lambda: append(larder / "cached", b"more"),
            lambda: (larder / "cached").chmod(0o600),
            lambda: (larder / "cached").rename(larder / "moved"),
            lambda: (larder / "cached").unlink(),
            lambda: (larder / "directory").mkdir(),
        ):
            with fails_with(errno.EIO):
                call()
        assert time.monotonic() - start < 4 * TIMEOUT
        assert_hit(larder, "cached", cached)

    wait_for_state(larder, "up")
    assert_hit(larder, "cached", cached)
    assert sorted(os.listdir(origin)) == ["cached", "known", "unlisted"]
    assert_same_tree(larder, origin)


def test_an_open_file_is_read_on_after_the_outage(origin, remote, mount):
    contents = put(origin / "file", 64 * MIB)
    larder = mount(remote, backing_timeout=TIMEOUT)
    remote.link.stall_after(2 * MIB)
    with open(larder / "file", "rb") as file:
        with fails_with(errno.EIO):
            file.read()
        remote.link.resume()
        wait_for_state(larder, "up")
        file.seek(0)
        assert file.read() == contents


@pytest.mark.parametrize("change", ["write", "truncate", "rename", "unlink"])
def test_a_change_that_timed_out_may_still_land(origin, sshfs, mount, change):
    """This sshfs knows the names, so the change itself is the call that hangs."""
    put(origin / "file", MIB)
    remote = sshfs("sshfs_sync", "attr_timeout=3600", "entry_timeout=3600", "negative_timeout=3600")
    larder = mount(remote, backing_ttl="forever", backing_timeout=TIMEOUT)
    assert_same_tree(larder, origin)
    assert not (remote.mountpoint / "moved").exists()
    descriptor = os.open(larder / "file", os.O_WRONLY)
    with remote.link.stalled(), fails_with(errno.EIO):
        {
            "write": lambda: os.pwrite(descriptor, b"late", 10),
            "truncate": lambda: os.ftruncate(descriptor, 10),
            "rename": lambda: (larder / "file").rename(larder / "moved"),
            "unlink": lambda: (larder / "file").unlink(),
        }[change]()
    wait_for_state(larder, "up")
    os.close(descriptor)
    wait_until_idle(larder)
    assert (larder / "file").exists() == (origin / "file").exists()
    assert_same_tree(larder, origin)


@pytest.mark.parametrize("command", [["cat", "unknown"], ["cat", "known"], ["ls", "directory"],
                                     ["tee", "known"], ["mkdir", "new"]], ids=" ".join)
def test_ctrl_c_interrupts_a_wait(origin, remote, mount, command):
    put(origin / "known", MIB)
    put(origin / "directory" / "file", 1)
    larder = mount(remote, backing_ttl="1h", backing_timeout="1h")
    (larder / "known").stat()
    (larder / "directory").stat()
    before = remote.link.requests
    with remote.link.stalled():
        program = subprocess.Popen(["env", "--default-signal=INT", command[0], larder / command[1]],
                                   stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        wait_until(lambda: remote.link.requests > before, "the program waits for the link")
        program.send_signal(signal.SIGINT)
        assert program.wait(PATIENCE) == -signal.SIGINT
    assert larder.stats()["backing_state"] == "up"


def test_a_slow_link_that_makes_progress_is_not_down(origin, remote, mount):
    """Each file takes longer than the timeout, and so would a single call for 1 MiB."""
    contents = put(origin / "file", 1200 * KIB)
    larder = mount(remote, backing_timeout=TIMEOUT)
    remote.link.shape(round_trip=0.05, bandwidth=300 * KIB)
    assert (larder / "file").read_bytes() == contents
    (larder / "new").write_bytes(contents)
    assert larder.stats()["backing_state"] == "up"
    assert (origin / "new").read_bytes() == contents


@pytest.mark.parametrize("outage", ["unmounted", "killed"])
def test_a_backing_mount_that_goes_and_is_mounted_anew(origin, remote, mount, outage):
    contents = put(origin / "directory" / "file", MIB)
    larder = mount(remote, backing_ttl=0)
    assert_same_tree(larder, origin)
    if outage == "unmounted":
        unmount_while_idle(larder, remote)
    else:
        wait_until_idle(larder)
        remote.kill()

    assert_same_tree(larder, origin)
    assert larder.stats()["backing_state"] == "down"
    for change in (lambda: (larder / "new").touch(), lambda: (larder / "made").mkdir()):
        with fails_with(errno.EIO):
            change()
    if outage == "killed":
        wait_until_idle(larder)
        mounts.abort_under(remote.mountpoint)
    assert os.listdir(remote.mountpoint) == []

    remote.start()
    wait_for_state(larder, "up")
    assert_hit(larder, "directory/file", contents)
    (larder / "new").write_bytes(b"back again")
    assert (origin / "new").read_bytes() == b"back again"


def test_a_write_is_the_first_to_meet_the_bare_directory(origin, remote, mount):
    larder = mount(remote, backing_ttl="forever")
    assert os.listdir(larder.mountpoint) == []
    unmount_while_idle(larder, remote)
    with fails_with(errno.EIO):
        (larder / "new").write_bytes(b"astray")
    assert os.listdir(remote.mountpoint) == []


def test_another_filesystem_in_its_place_is_an_outage(origin, remote, mount):
    contents = put(origin / "file", MIB)
    larder = mount(remote, backing_ttl=0)
    larder.fetch("file")
    unmount_while_idle(larder, remote)
    put(disks.tmpfs(remote.mountpoint) / "file", b"an impostor")
    assert_hit(larder, "file", contents)
    with fails_with(errno.EIO):
        (larder / "new").touch()
    assert os.listdir(remote.mountpoint) == ["file"]


@pytest.mark.parametrize("outage", ["stalled", "unmounted"])
def test_starting_during_an_outage(origin, remote, mount, outage):
    contents = put(origin / "directory" / "file", MIB)
    larder = mount(remote, backing_ttl=0, backing_timeout=TIMEOUT)
    assert_same_tree(larder, origin)
    larder.stop()
    if outage == "stalled":
        remote.link.stall()
    else:
        remote.stop()

    assert_same_tree(larder.start(), origin)
    assert larder.stats()["backing_state"] == "down"
    with fails_with(errno.EIO):
        (larder / "new").touch()

    if outage == "stalled":
        remote.link.resume()
    else:
        assert os.listdir(remote.mountpoint) == []
        remote.start()
    put(origin / "later", 10)
    wait_for_state(larder, "up")
    assert_hit(larder, "directory/file", contents)
    assert_same_tree(larder, origin)


def test_unmounting_and_mounting_again_during_an_outage(origin, remote, mount):
    contents = put(origin / "cached", MIB)
    first = mount(remote, backing_ttl="1h", backing_timeout=TIMEOUT)
    first.fetch("cached")
    wait_until_idle(first)
    with remote.link.stalled():
        with fails_with(errno.EIO):
            reread(first / "unknown")
        first.request_unmount()
        assert not mounts.mounted_at(first.mountpoint)
        second = mount(remote, cache_dir=first.cache_dir, backing_ttl="1h", backing_timeout=TIMEOUT)
        assert_hit(second, "cached", contents)
    first.wait()  # a thread that waits for sshfs keeps its process from ending


def test_mounting_again_after_kill_9_during_an_outage(origin, remote, mount, cli, cleanup):
    """The killed daemon cannot end, and keeps its descriptors, until the backing mount answers."""
    contents = put(origin / "cached", MIB)
    reserved = cleanup.enter_context(socket.socket())
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind(("127.0.0.1", 0))
    port = reserved.getsockname()[1]
    settings = dict(backing_ttl="1h", metrics_listen=port)
    first = mount(remote, backing_timeout="1h", **settings)
    first.fetch("cached")
    first.remount()
    second = mount(remote, mountpoint=first.mountpoint, cache_dir=first.cache_dir, start=False,
                   backing_timeout=TIMEOUT, **settings)

    with remote.link.stalled():
        before = remote.link.requests
        miss = Background(reread, first / "unknown")
        wait_until(lambda: remote.link.requests > before, "the miss has reached the link")
        stuck = first.pid
        first.process.kill()
        second.spawn()
        # Whoever touched the mountpoint before it is cleared would hang with it.
        wait_until(lambda: "cleared the dead mount" in second.log(), "the mountpoint is cleared")
        wait_until(second.answers, "the new mount answers")
        assert not processes.find(stuck).has_ended
        assert_hit(second, "cached", contents)
        assert miss.failure().errno in (errno.ENOTCONN, errno.ECONNABORTED)
        assert "in use by another larder" in cli("check", second.cache_dir, status=1).stderr
        second.request_unmount()
        stopped, second.process = second.process, None
        assert_hit(second.start(), "cached", contents)
    first.wait(expected_status=-signal.SIGKILL)
    assert stopped.wait(PATIENCE) == 0

    def serves_metrics():
        connection = http.client.HTTPConnection("127.0.0.1", port)
        try:
            connection.request("GET", "/metrics")
            return b"larder_hits_total" in connection.getresponse().read()
        except OSError:
            return False
        finally:
            connection.close()
    wait_until(serves_metrics, "the new daemon has taken over the port")


def test_cached_files_are_listed_copied_and_run_during_an_outage(tmp_path, origin, remote, mount):
    """Each of these asks for xattrs, which reading a file does not."""
    put(origin / "program", b"#!/bin/sh\necho ran\n")
    (origin / "program").chmod(0o755)
    larder = mount(remote)
    assert_same_tree(larder, origin)
    larder.stop()
    remote.stop()
    larder.start()
    for command in (["ls", "-l"], ["cp", "-a", "program", tmp_path], ["sh", "-c", "./program"]):
        result = subprocess.run(command, cwd=larder.mountpoint, capture_output=True)
        assert (result.returncode, result.stderr) == (0, b"")
