"""Kills, power cuts and failures at the steps of write-back's journal and of its sends.

A point is one call of the seam "pending". Each test tries every STRIDE'th point of a workload, and
LARDER_STRIDE=1 tries them all. One sender makes the order of the points repeat.
"""

import contextlib
import errno
import itertools
import os
import shutil
import stat

import pytest

from rig.daemon import DaemonError
from support import disks
from support.faults import KILL, inject_faults
from support.files import KIB, MIB, fails_with, noise, opened, put, reread, snapshot
from support.power import LOSSES, Power
from support.write_back import comparable, contents, pending, write_and_fsync

STRIDE = int(os.environ.get("LARDER_STRIDE", 29))

FIRST_FILES = {name: noise(size, seed=size) for name, size in
               {"a": 5000, "b": 200 * KIB, "c": 300, "d/e": 40, "d/f": 50}.items()}
ONE, TWO, LARGE = noise(7000, seed=1), noise(9000, seed=2), noise(120 * KIB, seed=3)


def create(path):
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644))


def write(path, offset, data):
    with opened(path, os.O_WRONLY) as descriptor:
        assert os.pwrite(descriptor, data, offset) == len(data)


def rename(path, new):
    path.rename(path.parent / new)


def link(path, new):
    os.link(path, path.parent / new)


def symlink(path, text):
    path.symlink_to(text)


# Each step is one request: the kernel would split a write that starts within a page.
# SYNC sends what is pending.
SYNC = (None, "")
WORKLOADS = {
    "new files": [
        (os.mkdir, "x"), (create, "x/one"), (write, "x/one", 0, ONE), (os.chmod, "x/one", 0o600),
        (create, "x/large"), (write, "x/large", 0, LARGE), (write, "x/large", 2 * MIB, ONE),
        (symlink, "x/link", "one"), (create, "tmp"), (write, "tmp", 0, TWO), (rename, "tmp", "a"),
        (link, "x/one", "again"), (os.chmod, "x", 0o750), SYNC,
    ],
    "edits": [
        (write, "b", 8 * KIB, ONE), (write, "b", 100 * KIB, LARGE[:50 * KIB]),
        (write, "b", 200 * KIB, TWO), (os.truncate, "a", 0), (write, "a", 0, LARGE),
        (write, "c", 10, b"ten bytes."), (rename, "c", "g"), (os.chmod, "d/e", 0o400), SYNC,
        (os.truncate, "b", 4000), (write, "a", 4 * KIB, TWO), (os.unlink, "g"), SYNC,
    ],
    "names": [
        (rename, "a", "t"), (rename, "b", "a"), (rename, "t", "b"), (os.unlink, "d/e"),
        (rename, "d/f", "../c"), (os.rmdir, "d"), (rename, "c", "d"), (os.mkdir, "x"),
        (rename, "a", "x/a"), SYNC,
        (rename, "x", "y"), (os.mkdir, "x"), (rename, "y", "x/y"), (write, "x/y/a", 0, ONE), SYNC,
    ],
}
WRITTEN_IN_PLACE = {"edits": {"a", "b", "c"}, "names": {"x/a", "x/y/a"}}


def fill(directory):
    for name, data in FIRST_FILES.items():
        put(directory / name, data)


def state(directory):
    """Without the size of a directory or the count of links, which sshfs does not show."""
    return {name: (stat.filemode((directory / name).lstat().st_mode),
                   os.readlink(directory / name) if (directory / name).is_symlink()
                   else None if (directory / name).is_dir() else (directory / name).read_bytes())
            for name in snapshot(directory)}


def fsync_all(root, path):
    for synced in (path, root) if path.is_file() else (root,):
        with opened(synced) as descriptor:
            os.fsync(descriptor)


class Trial:
    """Runs one workload again and again, each time with a new cache and in a new directory."""

    def __init__(self, name, plain, origin, backing, back, cli):
        self.name, self.steps = name, WORKLOADS[name]
        self.origin_root, self.backing_root, self.back, self.cli = origin, backing, back, cli
        fill(plain)
        self.states = [self.state(plain)]
        for change, path, *arguments in self.steps:
            if change:
                change(plain / path, *arguments)
            self.states.append(self.state(plain))
        self.states.append(self.states[-1])
        self.known_contents = {data for files in self.states for _, data in files.values()}

    def state(self, directory):
        return comparable(state(directory), self.backing_root)

    def points(self, error, with_power=False):
        """Yields each point with its mount, until the workload ends before the point is reached."""
        for point in itertools.count(1 + len(self.name) % STRIDE, STRIDE):
            self.origin = self.origin_root / str(point)
            fill(self.origin)
            self.larder = self.back(self.backing_root / str(point), start=False,
                                    backing_concurrency=2, prefetch_mode="off")
            self.seam = inject_faults(self.larder).pending
            self.power = Power(self.larder) if with_power else None
            self.larder.start()
            self.cli("warm", self.larder.mountpoint)
            self.seam.arm(error, point, lasting=False)
            self.reached = False
            yield point
            if self.larder.process:
                self.larder.stop()
            shutil.rmtree(self.larder.cache_dir)
            if not self.reached:
                print(f"{self.name}: {point // STRIDE} points tried")
                assert point > 50
                return

    def run(self, fsync=False):
        """Returns how many steps were acknowledged."""
        for done, (change, name, *arguments) in enumerate(self.steps):
            try:
                if change:
                    change(self.larder / name, *arguments)
                elif self.cli("sync", self.larder.mountpoint, status=None).returncode:
                    return done
                if fsync:
                    fsync_all(self.larder.mountpoint, self.larder / name)
            except OSError:
                return done
        return len(self.steps)

    def run_until_killed(self, fsync=False):
        done = self.run(fsync)
        self.reached = self.seam.disarm()
        assert self.reached or done == len(self.steps)
        self.larder.kill()
        self.check_others_see_whole_files()
        return done

    def check_others_see_whole_files(self):
        for name, (_, data) in state(self.origin).items():
            if ".larder-" not in name and name not in WRITTEN_IN_PLACE.get(self.name, ()):
                assert data in self.known_contents, name

    def kill_the_recovery(self, point):
        self.seam.arm(KILL, point, lasting=False)
        with contextlib.suppress(DaemonError):
            self.larder.start()
            self.cli("sync", self.larder.mountpoint, status=None)
        self.seam.disarm()
        if self.larder.process:
            self.larder.kill()

    def check_all_arrives(self):
        self.larder.sync()
        arrived = self.state(self.origin)
        assert self.state(self.larder.mountpoint) == arrived
        assert (self.larder.stats()["conflicts"], pending(self.larder)) == (0, {})
        assert not [name for name in arrived if ".larder-" in name or ".conflict-" in name]
        return arrived


@pytest.fixture(params=WORKLOADS)
def trial(request, tmp_path, origin, backing, back, cli):
    return Trial(request.param, tmp_path / "plain", origin, backing, back, cli)


@pytest.mark.timeout(1800 // STRIDE + 60)
def test_a_kill_at_any_point_loses_nothing(trial):
    for point in trial.points(KILL):
        done = trial.run_until_killed()
        if point % 2:
            trial.kill_the_recovery(1 + point // 2 % 40)
        shown = trial.state(trial.larder.start().mountpoint)
        assert shown in trial.states[done:done + 2], point
        assert trial.check_all_arrives() == shown, point


@pytest.mark.timeout(1800 // STRIDE + 60)
@pytest.mark.parametrize("backing", ["local"], indirect=True)
def test_a_power_cut_at_any_point_loses_nothing_that_was_synced(trial):
    for point in trial.points(KILL, with_power=True):
        done = trial.run_until_killed(fsync=True)
        trial.power.cut(LOSSES[point % len(LOSSES)])
        assert state(trial.larder.start().mountpoint) in trial.states[done:done + 2], point
        assert trial.check_all_arrives() in trial.states[done:done + 2], point


@pytest.mark.timeout(1800 // STRIDE + 60)
@pytest.mark.parametrize("backing", ["local"], indirect=True)
def test_a_power_cut_never_puts_lost_bytes_in_place_of_a_file(trial):
    for point in trial.points(KILL, with_power=True):
        trial.run_until_killed()
        trial.power.cut(LOSSES[point % len(LOSSES)])
        trial.larder.start()
        for name, (_, data) in trial.check_all_arrives().items():
            was_emptied = any(files.get(name, (0, 0))[1] == b"" for files in trial.states)
            assert data in trial.known_contents, (point, name)
            assert data != b"" or was_emptied or name not in trial.states[0], (point, name)


@pytest.mark.timeout(1800 // STRIDE + 60)
@pytest.mark.parametrize("backing", ["local"], indirect=True)
def test_a_call_that_fails_at_any_point_loses_nothing(trial):
    for point in trial.points(errno.EIO):
        done = trial.run()
        trial.reached = trial.seam.disarm()
        assert trial.check_all_arrives() in trial.states[done:done + 2], point


def test_a_real_disk_keeps_what_was_synced(tmp_path, origin, back):
    disk = disks.LoopDisk(tmp_path / "disk")
    put(origin / "old", ONE)
    larder = back(cache_dir=disk.path / "cache")
    (larder / "directory").mkdir()
    write_and_fsync(larder / "directory/synced", LARGE)
    (larder / "unsynced").write_bytes(TWO)
    (larder / "unsynced").replace(larder / "old")
    fsync_all(larder.mountpoint, larder / "directory")
    disk.cut_power()
    larder.kill()
    disk.restore_power()
    larder.start().sync()
    assert contents(origin) in ({"directory/synced": LARGE, "old": old} for old in (ONE, TWO))


def test_work_done_outside_after_an_interrupted_update_is_not_taken_for_ours(origin, back, cli):
    theirs = noise(150 * KIB, seed=9)
    for point in itertools.count(1, max(STRIDE // 8, 1)):
        (origin / str(point)).mkdir()
        put(origin / f"{point}/file", FIRST_FILES["b"])
        larder = back(origin / str(point), start=False)
        seam = inject_faults(larder).pending
        (larder.start() / "file").write_bytes(LARGE)
        seam.arm(KILL, point, lasting=False)
        cli("sync", larder.mountpoint, status=None)
        if not seam.disarm():
            break
        larder.kill()
        arrived = contents(origin / str(point))["file"] == LARGE
        (origin / f"{point}/file").write_bytes(theirs)
        larder.start().sync()
        found = contents(origin / str(point))
        assert found.pop("file") == theirs
        assert list(found.values()) == [LARGE] or arrived and not found
        larder.stop()
    assert point > 5


@pytest.mark.core
def test_damage_in_the_journal_stops_the_mount_and_a_torn_tail_does_not(origin, back):
    larder = back()
    for name in "abc":
        (larder / name).write_bytes(ONE)
    larder.kill()
    journal = larder.cache_dir / "pending/journal"
    good = journal.read_bytes()
    middle = len(good) // 2
    journal.write_bytes(good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1:])
    before = contents(journal.parent)
    with pytest.raises(DaemonError, match="journal.*damaged"):
        larder.start()
    assert (contents(journal.parent), contents(origin)) == (before, {})

    journal.write_bytes(good + good[middle:middle + 40])
    larder.start().sync()
    assert contents(origin) == dict.fromkeys("abc", ONE)


def test_a_mount_on_a_full_disk_sends_what_a_killed_one_left(tmp_path, origin, back):
    disk = disks.tmpfs(tmp_path / "disk", "size=16M")
    larder = back(cache_dir=disk / "cache")
    files = {str(number): noise(100, seed=number) for number in range(50)}
    for name, data in files.items():
        (larder / name).write_bytes(data)
    larder.kill()
    disks.fill(disk)
    larder.start().sync()
    assert contents(origin) == files


def test_a_power_cut_keeps_a_synced_file_or_its_successor(origin, back):
    larder = back(start=False)
    inject_faults(larder)
    power = Power(larder)
    write_and_fsync(larder.start() / "file", ONE)
    (larder / "draft").write_bytes(TWO)
    (larder / "draft").replace(larder / "file")
    larder.kill()
    power.cut({"files"})
    larder.start().sync()
    assert contents(origin) == {"file": TWO}


def test_a_power_cut_may_lose_the_first_write_to_a_synced_file(origin, back):
    larder = back(start=False)
    inject_faults(larder)
    power = Power(larder)
    write_and_fsync(larder.start() / "file", b"")
    write(larder / "file", 0, ONE)
    larder.kill()
    power.cut({"names", "files"})
    larder.start().sync()
    assert contents(origin) == {"file": b""}


@pytest.mark.parametrize("written", [b"", ONE], ids=["emptied", "half written"])
@pytest.mark.parametrize("end", ["cut", "kill", "fsync and cut"])
def test_a_power_cut_during_a_save_leaves_the_old_file(origin, back, written, end):
    put(origin / "file", TWO)
    larder = back(start=False)
    inject_faults(larder)
    power = Power(larder)
    descriptor = os.open(larder.start() / "file", os.O_WRONLY | os.O_TRUNC)
    os.write(descriptor, written)
    if end == "fsync and cut":
        os.fsync(descriptor)
    write_and_fsync(larder / "other", b"makes the journal durable")
    larder.kill()
    with contextlib.suppress(OSError):
        os.close(descriptor)
    if end != "kill":
        power.cut({"journal"})
    larder.start().sync()
    assert reread(origin / "file") == reread(larder / "file") == (TWO if end == "cut" else written)
    if end == "cut" and written:
        assert list(contents(larder.cache_dir / "lost").values()) == [written]


@pytest.mark.parametrize("error", [errno.EIO, errno.ENOSPC], ids=errno.errorcode.get)
def test_fsync_reports_a_write_error_that_a_sender_has_met(origin, back, cli, error):
    """The kernel tells only the first to sync a file that its bytes could not be written."""
    put(origin / "file", TWO)
    larder = back(start=False)
    seam = inject_faults(larder).pending
    with opened(larder.start() / "file", os.O_WRONLY | os.O_TRUNC) as descriptor:
        os.write(descriptor, ONE)
        seam.arm(error)
        cli("sync", larder.mountpoint, status=1)
        assert seam.disarm()
        with fails_with(errno.EIO):
            os.fsync(descriptor)
        os.fsync(descriptor)
