"""A cache directory of each released format opens, whole. Never make these fixtures anew."""

import errno
import json
import os
import tarfile
from pathlib import Path

import pytest

from support.cache import assert_hit
from support.faults import inject_faults
from support.files import KIB, MIB, put, read_at, snapshot, write_at

FIXTURES = sorted((Path(__file__).parent / "fixtures").glob("format-*.tar.xz"))
FILES = {"small": b"small\n", "pinned": b"pinned\n", "directory/chunks": bytes(range(251)) * 1500}
# From format 2 on: a sparse file that is complete, and a large one of which two chunks are cached.
SPARSE = bytes(2 * MIB) + b"data" + bytes(MIB)
PARTS = {5 * MIB: b"near", 72 * MIB - 4: b"last"}


def unpack(fixture, tmp_path, origin):
    """It was made for a mount at /slow. That is not there, so all must come from the cache."""
    with tarfile.open(fixture) as archive:
        archive.extractall(tmp_path)
    description = tmp_path / "cache" / "format"
    description.write_text(description.read_text().replace("/slow", str(origin)))
    return tmp_path / "cache"


def format_of(cache_dir):
    return int((cache_dir / "format").read_text().split()[1])


def assert_whole(larder, cli, accesses=6):
    assert sorted(os.listdir(larder.mountpoint)) == ["directory", "link", "pinned", "small"]
    assert os.readlink(larder / "link") == "directory/chunks"
    assert os.getxattr(larder / "small", "user.key") == b"value"
    assert os.getxattr(larder / "small", "user.larder.accesses") == b"3"
    assert os.getxattr(larder / "pinned", "user.larder.pinned") == b"1"
    successors = json.loads(os.getxattr(larder / "small", "user.larder.next"))
    assert successors[0]["path"] == "directory/chunks"
    assert len(cli("trace", larder.mountpoint).stdout.splitlines()) == 1 + accesses
    for name, contents in FILES.items():
        assert_hit(larder, name, contents)


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_released_cache_opens_whole(tmp_path, origin, mount, cli, fixture):
    cache_dir = unpack(fixture, tmp_path, origin)
    before = snapshot(cache_dir)
    cli("check", cache_dir)
    assert snapshot(cache_dir) == before
    larder = mount(cache_dir=cache_dir)
    assert_whole(larder, cli, 6 if fixture == FIXTURES[0] else 6 + len(PARTS))
    assert format_of(cache_dir) == 2
    if fixture != FIXTURES[0]:
        assert_hit(larder, "directory/sparse", SPARSE)
        status = json.loads(cli("status", "--json", larder / "directory/large").stdout)
        assert (status["state"], status["cached_bytes"]) == ("partial", len(PARTS) * MIB)


@pytest.mark.parametrize("renamed", [False, True])
def test_a_migration_that_was_killed(tmp_path, origin, mount, cli, renamed):
    """A kill can leave the draft of the format file, or the new file beside an old database."""
    cache_dir = unpack(FIXTURES[0], tmp_path, origin)
    new = (cache_dir / "format").read_text().replace("larder-cache 1", "larder-cache 2")
    if renamed:
        (cache_dir / "format").write_text(new)
        (cache_dir / "clean").unlink()
    else:
        (cache_dir / "format.new").write_text(new[:20])
    assert_whole(mount(cache_dir=cache_dir), cli)
    assert (cache_dir / "format").read_text() == new
    assert not (cache_dir / "format.new").exists()


def test_a_migration_that_fails_changes_no_record(tmp_path, origin, mount, cli):
    cache_dir = unpack(FIXTURES[0], tmp_path, origin)
    before = snapshot(cache_dir / "db")
    larder = mount(cache_dir=cache_dir, start=False)
    faults = inject_faults(larder)
    faults.cache.arm(errno.ENOSPC, lasting=False)
    larder.start().stop()
    assert (format_of(cache_dir), snapshot(cache_dir / "db")) == (1, before)
    assert_whole(larder.start(), cli)


def test_a_whole_copy_is_divided_when_it_is_next_opened(origin, mount, cli):
    """Format 1 has large files as whole copies, as format 2 has those that fitted the cache."""
    contents = put(origin / "file", 40 * MIB)
    larder = mount(cache_size="64M")
    assert read_at(larder / "file", 32 * MIB, 8 * MIB) == contents[32 * MIB:]
    larder.settings["cache.size"] = "32M"
    for _ in range(2):
        larder.remount()
        assert read_at(larder / "file", 32 * MIB, 8 * MIB) == contents[32 * MIB:]
        assert larder.stats()["fetched_bytes"] == 0
    last_id = cli("trace", larder.mountpoint).stdout.splitlines()[-1].split(",")[1]
    assert int(last_id) > 2**62


@pytest.mark.parametrize("crashed", [False, True])
def test_a_database_of_a_newer_rocksdb_is_refused_untouched(origin, larder, cli, crashed):
    """Every format of table ends with its format_version and eight bytes of magic."""
    def set_table_format(version):
        for table in larder.cache_dir.glob("db/*.sst"):
            write_at(table, table.stat().st_size - 12, version.to_bytes(4, "little"))

    contents = put(origin / "file", 100 * KIB)
    cli("pin", larder / "file")
    larder.stop()
    if crashed:
        (larder.cache_dir / "clean").unlink()
    formats = {table.read_bytes()[-12] for table in larder.cache_dir.glob("db/*.sst")}
    assert formats == {5}

    set_table_format(42)
    before = snapshot(larder.cache_dir)
    for command in (["mount", "--cache-dir", larder.cache_dir, origin, larder.mountpoint],
                    ["check", larder.cache_dir], ["check", "--repair", larder.cache_dir]):
        assert "newer RocksDB" in cli(*command, status=1).stderr
        assert snapshot(larder.cache_dir) == before

    set_table_format(5)
    assert_hit(larder.start(), "file", contents)
    assert os.getxattr(larder / "file", "user.larder.pinned") == b"1"
