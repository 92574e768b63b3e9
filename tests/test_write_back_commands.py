"""sync, pending and unmount, and wherever else unsent changes show."""

import json
import os
import pty
import re
import signal
import stat
import subprocess

import pytest

from rig import build, mounts
from rig.wait import wait_until
from support import disks
from support.commands import AS_NOBODY, public_binary
from support.files import KIB, MIB, noise, patched, put, snapshot, write_at
from support.write_back import contents, crash, pending, uploading

DATA = noise(100 * KIB, seed=1)
ODD = os.fsdecode(b"odd \xff\n")
THEN = 1_500_000_000


def write_files(larder, *names):
    for name in names:
        (larder / name).parent.mkdir(parents=True, exist_ok=True)
        (larder / name).write_bytes(DATA)


@pytest.mark.parametrize("arguments, advice", [
    (["sync"], "PATH is missing"),
    (["sync", "--timeout", "soon", "x"], "--timeout"),
    (["pending"], "is missing"),
    (["pending", "--discard"], "PATH is missing"),
    (["pending", "--discard", "--export", "a", "b"], "only one of"),
    (["pending", "--force", "a"], "--force goes with --discard"),
    (["pending", "--export", "", "b"], "DIR is empty"),
])
def test_a_wrong_call(cli, arguments, advice):
    assert advice in cli(*arguments, status=2).stderr


def test_the_flag_turns_write_back_on(origin, mount):
    larder = mount(write_delay="1h", start=False)
    larder.arguments = ["--write-back"]
    write_files(larder.start(), "file")
    assert (list(pending(larder)), contents(origin)) == (["file"], {})


def test_a_write_through_mount_has_nothing_pending(tmp_path, larder, cli):
    write_files(larder, "file")
    assert cli("sync", larder.mountpoint, larder / "file").stderr == ""
    assert pending(larder) == {}
    assert larder.stats()["pending_files"] == 0
    larder.stop()
    assert cli("pending", larder.cache_dir).stdout == "nothing is pending\n"
    assert "give the cache directory" in cli("pending", tmp_path, status=1).stderr


@pytest.mark.core
def test_sync_sends_what_is_at_or_below_its_paths(origin, back, cli):
    put(origin / "removed", 1)
    larder = back()
    write_files(larder, "a/deep/file", "ab/file", "b/one", "b/two", "c/file", "d/file")
    (larder / "link").symlink_to("c")
    (larder / "removed").unlink()
    assert cli("sync", "../a/", "one", "../link/file", cwd=larder / "b").stderr == ""
    cli("sync", larder / "removed")
    assert contents(origin).keys() == {"a/deep/file", "b/one", "c/file"}
    assert "does not exist" in cli("sync", larder / "misspelt").stderr
    assert "not in a larder mount" in cli("sync", origin, status=1).stderr
    larder.sync()
    assert len(contents(origin)) == 6


def test_sync_gives_up_at_its_timeout(origin, remote, back, cli):
    larder = back(remote, backing_timeout="1h")
    write_files(larder, "file")
    with remote.link.stalled():
        complaint = cli("sync", "--timeout", "100ms", larder.mountpoint, status=1).stderr
    assert f"{larder / 'file'}: " in complaint and "--timeout" in complaint
    cli("sync", "--timeout", "1h", larder.mountpoint)
    assert contents(origin) == {"file": DATA}


def test_sync_does_not_wait_for_later_changes(origin, remote, back):
    larder = back(remote)
    (larder / "first").write_bytes(noise(MIB))
    with uploading(larder, remote):
        write_files(larder, "later")
    assert list(contents(origin)) == ["first"]


@pytest.mark.memory
def test_pending_lists_and_exports_with_or_without_a_mount(tmp_path, origin, line, back, cli):
    old = put(origin / "edited", MIB)
    put(origin / "removed", 1)
    put(origin / "renamed", 1)
    larder = back(line)
    larder.fetch("edited")
    write_at(larder / "edited", 10, b"edit")
    write_files(larder, "draft/file", ODD)
    (larder / "draft").rename(larder / "directory")
    (larder / "directory/file").chmod(0o640)
    os.utime(larder / "directory/file", (THEN, THEN))
    (larder / "link").symlink_to("edited")
    (larder / "removed").unlink()
    (larder / "renamed").rename(larder / "moved")

    def check(where, target):
        listed = pending(where)
        assert listed.keys() >= {"edited", "directory/file", r"odd \xff\x0a", "removed", "moved"}
        assert listed["directory/file"].items() >= \
            {"bytes": len(DATA), "state": "waiting", "error": None}.items()
        assert re.search(r"^waiting +100.0 KiB .* directory/file$", cli("pending", where).stdout,
                         re.M)
        assert "exported 3 files" in cli("pending", "--export", target, where).stdout
        edited = patched(old, 10, b"edit")
        assert contents(target) == {"directory/file": DATA, ODD: DATA, "edited": edited,
                                    "link": edited}
        status = (target / "directory/file").stat()
        assert (stat.S_IMODE(status.st_mode), status.st_mtime) == (0o640, THEN)
        assert pending(where) == listed

    with line.cut():
        check(larder.mountpoint, tmp_path / "from/the mount")
        assert "mountpoint" in cli("pending", larder.cache_dir, status=1).stderr
        larder.kill()
        assert "died" in cli("pending", larder.mountpoint, status=1).stderr
        before = snapshot(larder.cache_dir)
        check(larder.cache_dir, tmp_path / "from the cache")
        assert snapshot(larder.cache_dir) == before


def test_an_export_overwrites_nothing_and_reports_what_failed(tmp_path, back, cli):
    larder = back()
    write_files(larder, "taken", "free", "linked/file")
    target = disks.tmpfs(tmp_path / "target", "size=1M")
    put(target / "taken", b"mine")
    (tmp_path / "elsewhere").mkdir()
    (target / "linked").symlink_to(tmp_path / "elsewhere")
    complaint = cli("pending", "--export", target, larder.mountpoint, status=1).stderr
    assert "taken: it exists" in complaint and "linked/file" in complaint
    assert contents(target) == {"taken": b"mine", "free": DATA}
    assert os.listdir(tmp_path / "elsewhere") == []

    (larder / "large").write_bytes(noise(2 * MIB))
    complaint = cli("pending", "--export", target / "new", larder.mountpoint, status=1).stderr
    assert "large: No space" in complaint and not (target / "new/large").exists()
    assert "outside" in cli("pending", "--export", larder / "in", larder.mountpoint,
                            status=1).stderr


@pytest.mark.memory
def test_discard_brings_back_what_the_server_has(origin, back, cli):
    old = {name: put(origin / name, 5000) for name in ("edited", "removed", "replaced", "renamed")}
    larder = back(backing_ttl="forever")
    larder.fetch("edited")
    write_at(larder / "edited", 0, b"edit")
    write_files(larder, "new/deep/file", "newer", "draft")
    (larder / "draft").replace(larder / "replaced")
    (larder / "removed").unlink()
    (larder / "renamed").rename(larder / "moved")
    assert "nothing is pending" in cli("pending", "--discard", larder / "neww", status=1).stderr
    assert "give its mountpoint" in cli("pending", larder / "new", status=1).stderr
    names = ["edited", "removed", "replaced", "new", "moved"]
    assert "discarded" in cli("pending", "--discard", *names, cwd=larder.mountpoint).stdout
    for _ in range(2):
        assert contents(larder.mountpoint) == old | {"newer": DATA}
        crash(larder)
    larder.sync()
    assert contents(origin) == old | {"newer": DATA}


def test_only_the_owner_sees_or_discards_what_is_pending(tmp_path, origin, back):
    larder = back(origin, "allow_other")
    write_files(larder, "file")
    binary = public_binary(tmp_path)
    for words in ["pending"], ["pending", "--discard"]:
        result = subprocess.run([*AS_NOBODY, binary, *words, larder.mountpoint], text=True,
                                capture_output=True)
        assert result.returncode == 1 and "only its owner" in result.stderr
    assert list(pending(larder)) == ["file"]


def test_unmount_sends_first_and_shows_its_progress(origin, remote, back):
    larder = back(remote)
    files = {f"file{number}": noise(200 * KIB) for number in range(5)}
    for name, data in files.items():
        (larder / name).write_bytes(data)
    remote.link.shape(bandwidth=2e6)
    screen, terminal = pty.openpty()
    subprocess.run([build.LARDER, "unmount", larder.mountpoint], stderr=terminal, check=True,
                   env=os.environ | {"TERM": "xterm"})
    shown = os.read(screen, MIB)
    os.close(screen)
    os.close(terminal)
    assert contents(origin) == files
    assert re.search(rb"sending \[[# ]+\] +\d+%", shown)
    larder.wait()


@pytest.mark.parametrize("daemon", ["running", "dead"])
def test_unmount_says_what_stays_and_where(line, back, cli, daemon):
    larder = back(line)
    write_files(larder, "file")
    if daemon == "dead":
        larder.kill()
    with line.cut():
        complaint = cli("unmount", larder.mountpoint).stderr
    assert not mounts.mounted_at(larder.mountpoint)
    if daemon == "running":
        assert f"{larder / 'file'}: " in complaint and str(larder.cache_dir) in complaint
        larder.wait()
        assert f"pending in {larder.cache_dir}" in larder.log()
    else:
        assert "larder pending" in complaint
    assert list(pending(larder.cache_dir)) == ["file"]


@pytest.mark.parametrize("ending", ["SIGTERM", "umount"])
def test_a_daemon_that_is_stopped_asks_systemd_for_time_and_sends(origin, remote, back, ending):
    larder = back(remote)
    data = noise(MIB)
    (larder / "file").write_bytes(data)
    remote.link.shape(bandwidth=2e6)
    if ending == "SIGTERM":
        larder.process.send_signal(signal.SIGTERM)
    else:
        mounts.unmount(larder.mountpoint)
    larder.wait()
    assert contents(origin) == {"file": data}
    assert any(notice.startswith(b"EXTEND_TIMEOUT_USEC=") for notice in larder.notices())


def test_unmount_can_leave_all_for_the_next_mount(origin, remote, back, cli):
    larder = back(remote)
    data = noise(4 * MIB)
    (larder / "file").write_bytes(data)
    remote.link.shape(bandwidth=1e6)
    assert "stays pending" in cli("unmount", "--timeout", "0", larder.mountpoint).stderr
    larder.wait()
    assert list(pending(larder.cache_dir)) == ["file"]
    remote.link.shape()
    larder.start().sync()
    assert contents(origin) == {"file": data}


def test_a_second_signal_stops_the_sending(remote, back):
    larder = back(remote, backing_timeout="1h")
    (larder / "file").write_bytes(noise(8 * MIB))
    remote.link.shape(bandwidth=2e5)
    larder.process.terminate()
    wait_until(lambda: remote.link.bytes_up > 30 * KIB, "the upload is under way")
    larder.process.terminate()
    wait_until(lambda: not mounts.mounted_at(larder.mountpoint), "the mount is gone")
    remote.link.shape(bandwidth=4e6)
    larder.wait()
    assert list(pending(larder.cache_dir)) == ["file"]


def test_every_view_shows_pending_refused_and_conflicting_files(tmp_path, origin, back, cli):
    disks.tmpfs(origin, "size=1M")
    larder = back()
    write_files(larder, "both")
    put(origin / "both", b"theirs")
    (larder / "<large>").write_bytes(noise(2 * MIB))
    cli("sync", larder / "both")
    cli("sync", larder.mountpoint, status=1)
    write_files(larder, "waiting")

    counts = {"pending_files": 2, "pending_bytes": 2 * MIB + len(DATA), "refused_files": 1,
              "conflicts": 1}
    assert larder.stats().items() >= counts.items()
    text = cli("stats", larder.mountpoint).stdout
    assert re.search(r"^pending +2.1 MiB in 2 files\nrefused +1 file.*\nconflicts +1", text, re.M)
    metrics = cli("stats", "--prometheus", larder.mountpoint).stdout
    for field, count in counts.items():
        assert re.search(rf"^larder_{field}(_total)?{{.*}} {count}$", metrics, re.M)

    assert "2 pending, 1 refused, 1 conflict copy" in cli("status", larder.mountpoint).stdout
    status = json.loads(cli("status", "--json", larder / "waiting").stdout)
    assert status.items() >= {"state": "cached", "pending_files": 1, "refused_files": 0,
                              "pending_bytes": len(DATA), "conflicts": 0}.items()

    page = cli("report", "-o", "-", larder.mountpoint).stdout
    section = re.search('<section id="pending">.*?</section>', page, re.S)[0]
    for words in "2 files", "1 conflict", "&#60;large&#62;", "No space left":
        assert words in section
