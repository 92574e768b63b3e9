"""What `larder mount` refuses: each time with the reason, and without changing anything."""

import os
import subprocess

import pytest

from rig import build, mounts
from support.commands import NOBODY, Sandbox
from support.files import KIB, put


@pytest.fixture
def site(tmp_path):
    """Holds backing/, with a file in it, and mount/."""
    path = tmp_path / "site"
    put(path / "backing" / "file", KIB)
    (path / "mount").mkdir()
    return path


def snapshot(directory):
    """Every name, mode and byte. It does not look into mounts."""
    mounted = mounts.mounted_under(directory)
    files = {}

    def visit(path):
        if path in [entry.mountpoint for entry in mounted]:
            return
        files[path] = path.lstat().st_mode, path.is_file() and path.read_bytes()
        if path.is_dir() and not path.is_symlink():
            for child in path.iterdir():
                visit(child)

    visit(directory)
    return mounted, files


@pytest.fixture(params=[[], ["--foreground"]], ids=["detached", "foreground"])
def refusal(request, cli, site):
    """Tries a mount with paths relative to `site`, and returns what it said."""
    def attempt(backing="backing", mountpoint="mount", cache="new/cache"):
        before = snapshot(site)
        result = cli("mount", *request.param, "--cache-dir", cache, backing, mountpoint,
                     cwd=site, status=1)
        assert snapshot(site) == before
        return result.stderr
    return attempt


@pytest.fixture
def old_cache(mount, site):
    larder = mount(site / "backing", cache_dir=site / "cache")
    larder.fetch("file")
    larder.stop()
    return larder.cache_dir


@pytest.mark.parametrize("path, cause", [("missing", "No such file"),
                                         ("backing/file", "Not a directory")])
def test_a_bad_backing(refusal, site, path, cause):
    assert f"BACKING {site / path}: {cause}" in refusal(backing=path)


def test_a_hung_backing_with_no_cache(cli, remote, site):
    remote.link.stall()
    result = cli("mount", "--set", "backing.timeout=200ms", "--cache-dir", site / "cache",
                 remote.mountpoint, site / "mount", status=1)
    remote.abort()
    assert "does not answer" in result.stderr
    assert not (site / "cache").exists()


def test_a_bad_mountpoint(refusal, site):
    put(site / "plain", KIB)
    (site / "loop").symlink_to("loop")
    assert f"{site}/missing does not exist" in refusal(mountpoint="missing")
    assert "Not a directory" in refusal(mountpoint="plain")
    assert "symbolic links" in refusal(mountpoint="loop")


def test_a_mountpoint_that_has_a_larder(refusal, mount, origin, site):
    contents = put(origin / "file", KIB)
    first = mount()
    assert "already mounted" in refusal(mountpoint=first.mountpoint)
    assert (first / "file").read_bytes() == contents


def test_no_fuse_device(site, tmp_path):
    before = snapshot(site)
    with Sandbox(tmp_path) as sandbox:
        sandbox.run("mount", "-t", "tmpfs", "none", "/dev")
        message = sandbox.run(build.LARDER, "mount", "--cache-dir", site / "cache",
                              site / "backing", site / "mount", status=1).stderr
    assert "/dev/fuse" in message and "modprobe fuse" in message
    assert snapshot(site) == before


@pytest.mark.parametrize("paths, inner, outer", [
    ({"mountpoint": "backing/sub"}, "the mountpoint", "BACKING"),
    ({"backing": "mount/sub"}, "BACKING", "the mountpoint"),
    ({"cache": "mount/cache"}, "the cache directory", "the mountpoint"),
    ({"cache": "mount"}, "the cache directory", "the mountpoint"),
    ({"cache": "link/cache"}, "the cache directory", "the mountpoint"),
    ({"cache": "backing/a/b"}, "the cache directory", "BACKING"),
    ({"cache": "."}, "the mountpoint", "the cache directory"),
])
def test_one_directory_inside_another(refusal, site, paths, inner, outer):
    (site / "backing" / "sub").mkdir()
    (site / "mount" / "sub").mkdir()
    (site / "link").symlink_to("mount/sub")
    message = refusal(**paths)
    assert message.startswith(f"larder: {inner} ") and f"lies inside {outer} " in message


def test_a_cache_inside_backing_by_a_bind_mount(refusal, site):
    (site / "alias").mkdir()
    subprocess.run(["mount", "--bind", site / "backing", site / "alias"], check=True)
    assert "lies inside BACKING" in refusal(cache="alias/cache")


def test_a_cache_in_use(refusal, mount, site):
    first = mount(site / "backing")
    contents = first.fetch("file")
    assert f"{first.cache_dir} is in use" in refusal(cache=first.cache_dir)
    assert first.state("file") == "cached" and (first / "file").read_bytes() == contents


def test_a_cache_of_another_backing(refusal, old_cache, origin, site):
    assert f"another BACKING, {site}/backing" in refusal(backing=origin, cache=old_cache)


def test_a_cache_of_another_filesystem_at_the_same_path(refusal, old_cache, site):
    subprocess.run(["mount", "-t", "tmpfs", "none", site / "backing"], check=True)
    assert "another BACKING" in refusal(cache=old_cache)


def test_a_cache_of_a_newer_larder(cli, refusal, old_cache, site):
    record = old_cache / "format"
    record.write_text(record.read_text().replace("larder-cache 2\n", "larder-cache 3\n"))
    assert "newer larder" in refusal(cache=old_cache)
    before = snapshot(site)
    assert "newer larder" in cli("check", "--repair", old_cache, status=1).stderr
    assert snapshot(site) == before


@pytest.mark.parametrize("name", ["thesis.tex", ".hidden", "format", "clean", "data/00/1", "db"])
def test_a_directory_with_someone_elses_files(refusal, site, name):
    put(site / "theirs" / name, KIB)
    assert f"it holds '{name.split('/')[0]}'" in refusal(cache="theirs")


def test_a_directory_of_another_user(refusal, site):
    (site / "theirs").mkdir()
    os.chown(site / "theirs", NOBODY, NOBODY)
    assert "belongs to another user" in refusal(cache="theirs")


def test_a_cache_that_is_a_file(refusal, site):
    put(site / "plain", KIB)
    assert "Not a directory" in refusal(cache="plain")


def test_a_new_filesystem_is_as_good_as_an_empty_directory(mount, site):
    (site / "disk" / "lost+found").mkdir(parents=True)
    mount(site / "backing", cache_dir=site / "disk").fetch("file")
    assert (site / "disk" / "lost+found").is_dir()
    assert (site / "disk").stat().st_mode & 0o777 == 0o700


def test_an_unknown_mount_option(cli, site):
    before = snapshot(site)
    result = cli("mount", "-o", "ro,bogus", "--cache-dir", "new/cache", "backing", "mount",
                 cwd=site, status=2)
    assert "unknown option" in result.stderr and "bogus" in result.stderr
    assert snapshot(site) == before
