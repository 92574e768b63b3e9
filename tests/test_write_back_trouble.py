"""write.mode = back keeps unsent data through refusals, full disks, clean-ups and other mounts."""

import errno
import os
import shutil
import subprocess

import pytest

from rig.wait import wait_until
from support import disks
from support.cache import wait_for_stat
from support.faults import inject_faults
from support.files import KIB, MIB, fails_with, noise, opened, patched, put, snapshot, write_at
from support.processes import User
from support.write_back import (chosen_object_stores, contents, crash, is_s3, pending,
                                sync_once_up, write_and_fsync)

DATA = noise(300 * KIB, seed=1)
OLD = noise(2 * MIB, seed=2)
UNSENT = {"directory/new": DATA, "edited": patched(OLD, MIB, b"edit")}


@pytest.fixture
def holder(origin, line, back):
    """A mount that holds UNSENT, and the removal of a file."""
    put(origin / "edited", OLD)
    put(origin / "removed", 1)
    larder = back(line, cache_size="16M")
    larder.fetch("edited")
    write_at(larder / "edited", MIB, b"edit")
    (larder / "directory").mkdir()
    (larder / "directory/new").write_bytes(DATA)
    (larder / "removed").unlink()
    return larder


def assert_kept(larder, origin):
    assert contents(larder.mountpoint) == UNSENT
    sync_once_up(larder)
    assert contents(origin) == UNSENT


def stop_unsent(larder, line):
    with line.cut():
        larder.stop()


# Refusals

def assert_refused(larder, cli, name, number):
    complaint = cli("sync", larder.mountpoint, status=1).stderr
    assert str(larder / name) in complaint and os.strerror(number) in complaint
    entry = pending(larder)[name]
    assert (entry["state"], entry["error"]) == ("refused", os.strerror(number))
    assert larder.stats()["refused_files"] >= 1
    larder.wait_logged(name)


@pytest.mark.core
def test_a_refusal_holds_only_what_depends_on_it(origin, oddfs, back, cli):
    for name in "closed", "open":
        (origin / name).mkdir()
        (origin / name).chmod(0o777)
    larder = back(oddfs("squash"))
    files = {"closed/file": DATA, "closed/directory/file": b"below", "open/file": b"free"}
    (larder / "closed/directory").mkdir()
    for name, data in files.items():
        (larder / name).write_bytes(data)
    (origin / "closed").chmod(0o555)

    for _ in range(2):
        assert_refused(larder, cli, "closed/file", errno.EACCES)
        assert "closed/directory/file" in pending(larder)
        assert contents(origin) == {"open/file": b"free"}
        assert contents(larder.mountpoint) == files
        cli("sync", larder / "open")
        larder.remount()

    (origin / "closed").chmod(0o777)
    larder.sync()
    assert contents(origin) == files
    assert larder.stats()["refused_files"] == 0


@pytest.mark.parametrize("way_out", ["make room", "remove", "discard"])
def test_a_full_backing_disk(origin, back, cli, way_out):
    disks.tmpfs(origin, "size=4M")
    old = put(origin / "file", 100 * KIB)
    ballast = put(origin / "ballast", 3 * MIB)
    new = noise(2 * MIB)
    larder = back()
    (larder / "draft").write_bytes(new)
    (larder / "draft").replace(larder / "file")
    assert_refused(larder, cli, "file", errno.ENOSPC)
    assert contents(origin) == {"file": old, "ballast": ballast}

    if way_out == "discard":
        cli("pending", "--discard", larder / "file")
    else:
        (larder / ("ballast" if way_out == "make room" else "file")).unlink()
        cli("sync", larder / "ballast" if way_out == "make room" else larder / "file")
    larder.sync()
    assert contents(origin) == contents(larder.mountpoint) == {
        "make room": {"file": new}, "remove": {"ballast": ballast},
        "discard": {"file": old, "ballast": ballast}}[way_out]


def test_a_full_disk_behind_sshfs_which_reports_it_late(origin, request, back, cli):
    disks.tmpfs(origin, "size=1M")
    larder = back(request.getfixturevalue("remote"))
    data = noise(MIB + 8 * KIB)
    (larder / "file").write_bytes(data)
    cli("sync", larder.mountpoint, status=1)
    assert pending(larder)["file"]["state"] == "refused"
    assert contents(origin) == {}
    subprocess.run(["mount", "-o", "remount,size=4M", origin], check=True)
    larder.sync()
    assert contents(origin) == {"file": data}


def test_a_quota_fails_sync_and_an_fsync_that_waits_for_the_backing_mount(origin, back, cli):
    larder = back(write_fsync="backing", start=False)
    faults = inject_faults(larder)
    with opened(larder.start() / "file", os.O_WRONLY | os.O_CREAT) as descriptor:
        os.write(descriptor, DATA)
        faults.backing.arm(errno.EDQUOT)
        with fails_with(errno.EDQUOT):
            os.fsync(descriptor)
    assert_refused(larder, cli, "file", errno.EDQUOT)
    faults.backing.disarm()
    larder.sync()
    assert contents(origin) == {"file": DATA}


def test_what_would_surely_be_refused_is_refused_at_once(origin, backing, back):
    put(origin / "directory/file", 1)
    larder = back(backing)
    (larder / "new").mkdir()
    for parent in larder.mountpoint, larder / "new":
        with fails_with(errno.ENAMETOOLONG, errno.EBADMSG):
            (parent / ("n" * 256)).touch()
    with fails_with(errno.ENAMETOOLONG):
        (larder / "new" / ("n" * 256)).stat()
    with fails_with(errno.ENOTEMPTY, errno.EPERM, errno.EIO):
        (larder / "directory").rmdir()
    if not is_s3(backing):  # where rclone merges the two
        with fails_with(errno.ENOTEMPTY, errno.EPERM, errno.EACCES):
            (larder / "new").rename(larder / "directory")
    with fails_with(errno.EEXIST):
        (larder / "directory/file").touch(exist_ok=False)
    larder.sync()


def test_a_backing_mount_that_is_read_only_refuses_at_once(line, back):
    subprocess.run(["mount", "-o", "remount,bind,ro", line.mountpoint], check=True)
    larder = back(line)
    with fails_with(errno.EROFS):
        (larder / "file").write_bytes(DATA)


def test_changes_are_sent_in_their_makers_name(origin, oddfs, back):
    (origin / "home").mkdir(0o700)
    os.chown(origin / "home", 5001, 5001)
    larder = back(oddfs("squash"), "allow_other")
    User(5001)((larder / "home/file").write_bytes, DATA)
    crash(larder)
    larder.sync()
    assert contents(origin) == {"home/file": DATA}
    assert (origin / "home/file").stat().st_uid == 5001


# Space

@pytest.mark.memory
def test_more_is_written_than_the_cache_holds(origin, backing, back):
    larder = back(backing, cache_size="4M")
    files = {f"file{number}": noise(700 * KIB) for number in range(12)} | {"huge": noise(13 * MIB)}
    for name, data in files.items():
        (larder / name).write_bytes(data)
        # An object store takes a file only whole.
        assert larder.stats()["pending_bytes"] <= 4 * MIB + len(data) * is_s3(backing)
    assert contents(larder.mountpoint) == files
    larder.sync()
    assert contents(origin) == files


@pytest.mark.parametrize("kind", chosen_object_stores())
def test_a_large_file_is_not_uploaded_over_and_over(origin, object_store, back, kind):
    store, data = object_store(kind), noise(8 * MIB)
    larder = back(store, write_max_pending="1M")
    (larder / "file").write_bytes(data)
    larder.sync()
    assert contents(origin) == {"file": data}
    assert store.relay.bytes_up < 2 * len(data)


def test_a_small_write_does_not_wait_for_a_large_upload(origin, back):
    larder = back(write_max_pending="4M", backing_write_limit="128K")
    (larder / "large").write_bytes(noise(4 * MIB))
    (larder / "small").write_bytes(b"small")
    assert "large" in pending(larder)
    larder.kill()
    del larder.settings["backing.write_limit"]
    larder.start().sync()
    assert contents(origin).keys() == {"large", "small"} and contents(origin)["small"] == b"small"


def write_until_full(larder):
    """Returns the files that were acknowledged. Removes the one that was not."""
    files = {}
    with fails_with(errno.ENOSPC):
        for number in range(100):
            name, data = f"file{number}", noise(300 * KIB)
            (larder / name).write_bytes(data)
            files[name] = data
    (larder / name).unlink(missing_ok=True)
    assert files
    return files


def test_writers_get_enospc_at_max_pending_in_an_outage(origin, line, back):
    larder = back(line, write_max_pending="2M", backing_timeout="1s")
    os.listdir(larder.mountpoint)
    with line.cut():
        files = write_until_full(larder)
        assert sum(map(len, files.values())) <= 3 * MIB
    sync_once_up(larder)
    assert contents(origin) == files


def test_the_caches_disk_fills_in_an_outage(tmp_path, origin, line, back):
    disk = disks.tmpfs(tmp_path / "disk", "size=12M")
    larder = back(line, cache_dir=disk / "cache", cache_size="1G", cache_min_free=0,
                  backing_timeout="1s")
    os.listdir(larder.mountpoint)
    with line.cut():
        files = write_until_full(larder)
        crash(larder)
    sync_once_up(larder)
    assert contents(origin) == files


def test_another_program_fills_the_caches_disk(tmp_path, origin, back):
    disk = disks.tmpfs(tmp_path / "disk", "size=32M")
    larder = back(cache_dir=disk / "cache")
    (larder / "before").write_bytes(DATA)
    disks.fill(disk)
    files = {"before": DATA, "directory/after": noise(3 * MIB)}
    (larder / "directory").mkdir()
    write_and_fsync(larder / "directory/after", files["directory/after"])
    crash(larder)
    larder.sync()
    assert contents(origin) == files


# Whatever drops copies

@pytest.mark.memory
def test_no_command_harms_unsent_data(origin, line, holder, cli):
    for command in "evict", "refresh", "pin", "unpin", "evict", "warm":
        cli(command, holder.mountpoint)
    assert "2 unsent" in cli("evict", holder.mountpoint).stdout
    assert "larder sync" in cli("evict", holder / "edited", status=1).stderr
    for flags in [], ["--repair"]:
        assert "no faults" in cli("check", *flags, holder.mountpoint).stdout
    holder.kill()
    for flags in [], ["--repair"]:
        cli("check", *flags, holder.cache_dir)
    assert contents(origin).keys() == {"edited", "removed"}
    assert_kept(holder.start(), origin)


def test_no_clean_up_harms_unsent_data(tmp_path, origin, holder):
    script = tmp_path / "evict-all.lua"
    script.write_text("function howmuch() return servers[whoami].cachesize end\n")
    holder.kill()
    holder.settings |= {"policy.script": script, "cache.exclude": "edited, new"}
    holder.start()
    for number in range(12):
        put(origin / f"other/{number}", 2 * MIB)
    contents(holder / "other")
    wait_for_stat(holder, "evictions", lambda count: count > 0)
    shutil.rmtree(holder / "other")
    assert_kept(holder, origin)


@pytest.mark.parametrize("harm", ["removed", "overwritten", "repaired"])
def test_unsent_data_outlasts_the_database(origin, line, holder, cli, harm):
    stop_unsent(holder, line)
    if harm == "removed":
        shutil.rmtree(holder.cache_dir / "db")
    for path in holder.cache_dir.glob("db/*"):
        path.write_bytes(noise(path.stat().st_size))
    if harm == "repaired":
        cli("check", "--repair", holder.cache_dir)
    assert_kept(holder.start(), origin)


def test_no_command_passes_over_a_damaged_journal(line, holder, cli):
    stop_unsent(holder, line)
    write_at(holder.cache_dir / "pending/journal", 60, b"damage")
    before = snapshot(holder.cache_dir)
    for command in ["pending"], ["check"], ["check", "--repair"]:
        assert "journal" in cli(*command, holder.cache_dir, status=1).stderr
    assert snapshot(holder.cache_dir) == before


# The next mount

@pytest.mark.parametrize("settings", [
    {"write.mode": "through"}, {"cache.size": "64K"}, {"write.through": "*"},
], ids=lambda settings: next(iter(settings)))
def test_a_mount_with_other_settings_sends_what_is_pending(origin, holder, settings):
    holder.kill()
    holder.settings |= {"write.delay": 0} | settings
    holder.start()
    assert contents(holder.mountpoint) == UNSENT
    wait_until(lambda: not pending(holder), "all is sent")
    assert contents(origin) == UNSENT


def test_a_write_through_mount_changes_what_is_still_pending(origin, holder):
    holder.kill()
    holder.settings["write.mode"] = "through"
    holder.start()
    write_at(holder / "directory/new", 0, b"later")
    (holder / "removed").write_bytes(b"again")
    expected = {"directory/new": patched(DATA, 0, b"later"), "removed": b"again"}
    assert contents(origin).items() >= expected.items()
    holder.sync()
    assert contents(origin) == UNSENT | expected


def test_a_read_only_mount_says_so_and_touches_nothing(origin, holder, cli):
    holder.kill()
    before, unsent = snapshot(origin), pending(holder.cache_dir)
    holder.options, holder.settings["write.delay"] = ["ro"], 0
    holder.start()
    assert "read-only" in holder.log()
    assert "read-only" in cli("sync", holder.mountpoint, status=1).stderr
    assert pending(holder) == unsent
    assert str(holder.cache_dir) in cli("unmount", holder.mountpoint).stderr
    holder.wait()
    assert (snapshot(origin), pending(holder.cache_dir)) == (before, unsent)
    holder.options = []
    assert_kept(holder.start(), origin)


def test_a_mount_of_another_directory_says_so_and_touches_nothing(tmp_path, origin, line, holder,
                                                                  cli):
    stop_unsent(holder, line)
    (tmp_path / "other").mkdir()
    before = snapshot(holder.cache_dir)
    complaint = cli("mount", "--cache-dir", holder.cache_dir, tmp_path / "other",
                    holder.mountpoint, status=1).stderr
    assert "unsent" in complaint and "delete" not in complaint
    assert (snapshot(holder.cache_dir), os.listdir(tmp_path / "other")) == (before, [])
    assert_kept(holder.start(), origin)


def test_another_filesystem_at_backing_gets_nothing(origin, line, holder, cli):
    holder.kill()
    with line.cut():
        disks.tmpfs(line.mountpoint)
        complaint = cli("mount", "--cache-dir", holder.cache_dir, line.mountpoint,
                        holder.mountpoint, status=1).stderr
        assert "unsent" in complaint and "delete" not in complaint
        assert os.listdir(line.mountpoint) == []
        line.detach()
    assert_kept(holder.start(), origin)


def test_only_a_cache_with_unsent_changes_is_closed_to_older_releases(line, holder):
    """They open format 1 alone, and would take unsent files for orphans."""
    def version():
        return (holder.cache_dir / "format").read_text().splitlines()[0]

    assert version() == "larder-cache 1002"
    stop_unsent(holder, line)
    assert version() == "larder-cache 1002"
    holder.start().stop()
    assert version() == "larder-cache 2"
