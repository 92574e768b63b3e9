"""A cache directory of each released format opens, whole. Never make these fixtures anew."""

import json
import os
import tarfile
from pathlib import Path

import pytest

from support.cache import assert_hit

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
