"""Backing mounts that ignore letter case, and what those that mind it pay for them."""

import errno
import fcntl
import os
import subprocess

import pytest

from support.cache import assert_hit
from support.files import append, fails_with, opened, put

pytestmark = pytest.mark.memory

SPELLINGS = {"ascii": ("Readme", "README"), "accents": ("Été", "éTÉ"), "cyrillic": ("Дом", "дОМ")}


@pytest.fixture
def caseless(mount, oddfs):
    """With a long ttl, so that nothing comes right by expiring."""
    return mount(oddfs("caseless"), backing_ttl="1h")


@pytest.fixture(params=SPELLINGS)
def spellings(request):
    return SPELLINGS[request.param]


@pytest.mark.parametrize("listed", [False, True])
def test_two_spellings_are_one_file(origin, caseless, spellings, listed):
    name, other = spellings
    put(origin / name, b"old")
    if listed:
        assert os.listdir(caseless.mountpoint) == [name]
    assert caseless.fetch(other) == b"old"
    assert_hit(caseless, name, b"old")
    (caseless / other).write_bytes(b"new")
    assert (caseless / name).read_bytes() == b"new"
    append(caseless / name, b"er")
    assert (caseless / other).stat().st_size == 5
    assert os.listdir(caseless.mountpoint) == [name]
    assert_hit(caseless, other, b"newer")
    (caseless / other).unlink()
    assert not (caseless / name).exists()
    assert os.listdir(caseless.mountpoint) == os.listdir(origin) == []


@pytest.mark.parametrize("name, other", [*SPELLINGS.values(), ("A", "a")])
def test_a_new_file_exists_under_a_spelling_that_was_missing(caseless, name, other):
    assert not (caseless / other).exists()
    (caseless / name).write_bytes(b"contents")
    assert (caseless / other).read_bytes() == b"contents"
    with fails_with(errno.EEXIST), opened(caseless / other, os.O_CREAT | os.O_EXCL):
        pass
    assert os.listdir(caseless.mountpoint) == [name]


def test_two_spellings_are_one_directory(origin, caseless):
    put(origin / "Photos/old", b"old")
    with opened(caseless / "PHOTOS") as directory:
        assert os.listdir(caseless.mountpoint) == ["Photos"]
        subprocess.run(["mkdir", "-p", caseless / "photos/2020"], check=True)
        assert sorted(os.listdir(directory)) == ["2020", "old"]
    (caseless / "PHOTOS/OLD").rename(caseless / "Photos/2020/moved")
    assert os.listdir(caseless / "Photos") == os.listdir(origin / "Photos") == ["2020"]
    assert (caseless / "photos/2020/MOVED").read_bytes() == b"old"


def test_a_rename_replaces_the_other_spelling(origin, caseless):
    put(origin / "Readme", b"old")
    assert (caseless / "Readme").read_bytes() == b"old"
    (caseless / "draft").write_bytes(b"newer")
    (caseless / "DRAFT").replace(caseless / "README")
    assert (caseless / "Readme").read_bytes() == b"newer"
    assert not (caseless / "draft").exists()
    assert os.listdir(caseless.mountpoint) == os.listdir(origin)


def mv(*paths):
    subprocess.run(["mv", *paths], check=True)


@pytest.mark.parametrize("rename", [os.rename, mv])
@pytest.mark.parametrize("inside", ["", "/file"], ids=["file", "directory"])
def test_a_rename_changes_only_the_case(origin, caseless, rename, inside):
    put(origin / f"Été{inside}", b"contents")
    caseless.fetch(f"Été{inside}")
    rename(caseless / "Été", caseless / "éTÉ")
    assert os.listdir(caseless.mountpoint) == os.listdir(origin) == ["éTÉ"]
    assert_hit(caseless, f"Été{inside}", b"contents")


def test_a_rename_may_spell_its_directories_differently(origin, caseless):
    put(origin / "a/a", b"contents")
    (caseless / "a/a").rename(caseless / "A/b")
    assert os.listdir(origin / "a") == ["b"]


def test_a_listing_shows_a_change_of_case_from_outside(origin, caseless, cli):
    put(origin / "Readme", b"contents")
    with opened(caseless / "Readme"):
        (origin / "Readme").rename(origin / "README")
        cli("refresh", caseless.mountpoint)
        assert os.listdir(caseless.mountpoint) == os.listdir(caseless.mountpoint) == ["README"]


def test_a_lock_holds_under_every_spelling(origin, caseless):
    put(origin / "Readme", b"contents")
    with opened(caseless / "Readme") as first, opened(caseless / "README") as second:
        fcntl.flock(first, fcntl.LOCK_EX)
        with fails_with(errno.EWOULDBLOCK):
            fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_commands_and_the_next_mount_know_the_other_spelling(origin, caseless, cli):
    put(origin / "Photos/Old", b"old")
    cli("warm", caseless / "photos/OLD")
    assert os.listdir(caseless / "Photos") == ["Old"]
    caseless.remount()
    assert_hit(caseless, "PHOTOS/old", b"old")


def test_names_that_both_exist_stay_apart(origin, caseless):
    """rclone can ignore case in front of a server that minds it."""
    for name in "first", "twin", "TWIN":
        put(origin / name, name.encode())
    for name in "first", "twin", "TWIN":
        assert (caseless / name).read_bytes() == name.encode()
    assert sorted(os.listdir(caseless.mountpoint)) == ["TWIN", "first", "twin"]


def test_links_that_differ_in_case_do_not_pass_for_one_name(origin, front):
    put(origin / "a", b"contents")
    os.link(origin / "a", origin / "A")
    assert (front / "a").exists()
    (front / "A").unlink()
    assert os.listdir(front.mountpoint) == os.listdir(origin) == ["a"]
    assert not (front / "A").exists()


def test_a_mount_that_minds_case_is_asked_once(origin, mount, oddfs):
    names = [f"directory{number}/file" for number in range(3)]
    for name in names:
        put(origin / name, b"contents")
    server = oddfs("squash")
    larder = mount(server, backing_ttl="1h")
    for name in names:
        assert os.listdir((larder / name).parent) == ["file"]
        assert not (larder / name).with_name("FILE").exists()
        larder.remount()
    assert [name for name in server.names_lacked() if "probe" not in name] == ["directorY0"]
