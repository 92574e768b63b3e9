"""A cache directory of each released format opens, whole. Never make these fixtures anew."""

import json
import os
import tarfile
from pathlib import Path

import pytest

from support.cache import assert_hit
from support.files import KIB, put, snapshot, write_at

FIXTURES = sorted((Path(__file__).parent / "fixtures").glob("format-*.tar.xz"))
FILES = {"small": b"small\n", "pinned": b"pinned\n", "directory/chunks": bytes(range(251)) * 1500}


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_released_cache_opens_whole(tmp_path, origin, mount, cli, fixture):
    """It was made for a mount at /slow. That is not there, so all must come from the cache."""
    with tarfile.open(fixture) as archive:
        archive.extractall(tmp_path)
    description = tmp_path / "cache" / "format"
    description.write_text(description.read_text().replace("/slow", str(origin)))
    cli("check", tmp_path / "cache")
    larder = mount(cache_dir=tmp_path / "cache")

    assert sorted(os.listdir(larder.mountpoint)) == ["directory", "link", "pinned", "small"]
    assert os.readlink(larder / "link") == "directory/chunks"
    assert os.getxattr(larder / "small", "user.key") == b"value"
    assert os.getxattr(larder / "small", "user.larder.accesses") == b"3"
    assert os.getxattr(larder / "pinned", "user.larder.pinned") == b"1"
    successors = json.loads(os.getxattr(larder / "small", "user.larder.next"))
    assert successors[0]["path"] == "directory/chunks"
    assert len(cli("trace", larder.mountpoint).stdout.splitlines()) == 1 + 6
    for name, contents in FILES.items():
        assert_hit(larder, name, contents)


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
