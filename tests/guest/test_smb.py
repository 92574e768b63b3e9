"""larder in front of Samba, which ignores case and reports the mtime as the ctime."""

import errno
import os
import subprocess

import pytest

from rig.wait import wait_until
from support import shares
from support.cache import assert_hit
from support.files import MIB, append, fails_with, noise, opened, put, reread

SPELLINGS = {"ascii": ("Readme", "README"), "accents": ("Été", "éTÉ")}


@pytest.fixture
def caseless(share, view):
    """With a long ttl, so that nothing comes right by expiring."""
    return view(share("smb"), backing_ttl="1h")


@pytest.fixture(params=SPELLINGS)
def spellings(request):
    return SPELLINGS[request.param]


@pytest.mark.parametrize("change", [
    lambda path: path.write_bytes(b"new"),
    lambda path: append(path, b" and more"),
    lambda path: os.truncate(path, 1),
], ids=["rewrite", "append", "truncate"])
def test_case_a_write_shows_under_the_other_spelling(origin, caseless, spellings, change):
    name, other = spellings
    put(origin / name, b"old")
    assert (caseless / name).read_bytes() == (caseless / other).read_bytes() == b"old"
    change(caseless / other)
    expected = (origin / name).read_bytes()
    assert expected != b"old"
    assert (caseless / name).read_bytes() == (caseless / other).read_bytes() == expected


def test_case_a_listing_does_not_hide_the_other_spelling(origin, caseless, spellings):
    name, other = spellings
    put(origin / name, b"contents")
    assert os.listdir(caseless) == [name]
    assert (caseless / other).read_bytes() == b"contents"


def test_case_a_new_file_exists_under_a_spelling_that_was_missing(share, view, spellings):
    name, other = spellings
    backing = share("smb")
    top = view(backing, backing_ttl="1h")
    assert not (top / other).exists()
    (top / name).write_bytes(b"contents")
    wait_until((backing / other).exists, "the SMB client forgets that the name was missing")
    assert (top / other).read_bytes() == b"contents"


def test_case_a_removed_file_is_gone_under_the_other_spelling(origin, caseless):
    put(origin / "Readme", b"contents")
    assert (caseless / "Readme").read_bytes() == b"contents"
    (caseless / "README").unlink()
    with fails_with(errno.ENOENT):
        (caseless / "Readme").read_bytes()
    assert os.listdir(caseless) == []


def test_case_a_replaced_file_is_new_under_the_other_spelling(origin, caseless):
    put(origin / "Readme", b"old")
    assert (caseless / "Readme").read_bytes() == b"old"
    (caseless / "draft").write_bytes(b"newer")
    (caseless / "draft").replace(caseless / "README")
    assert (caseless / "Readme").read_bytes() == b"newer"
    assert os.listdir(caseless) == os.listdir(origin)


@pytest.mark.parametrize("use", [os.stat, lambda path: append(path, b"!")], ids=["stat", "append"])
@pytest.mark.parametrize("listed_before", [False, True])
def test_case_a_name_is_listed_once(origin, caseless, use, listed_before):
    put(origin / "Readme", b"contents")
    if listed_before:
        assert os.listdir(caseless) == ["Readme"]
    use(caseless / "README")
    assert os.listdir(caseless) == ["Readme"]


def test_case_mkdir_p_passes_through_the_other_spelling(origin, caseless):
    (origin / "Photos").mkdir()
    assert os.listdir(caseless) == ["Photos"]
    subprocess.run(["mkdir", "-p", caseless / "photos/2020"], check=True)
    assert os.listdir(caseless / "Photos") == os.listdir(origin / "Photos") == ["2020"]


def test_case_both_spellings_of_a_directory_hold_the_same_files(origin, caseless):
    put(origin / "Photos/old", b"old")
    assert (caseless / "PHOTOS/old").read_bytes() == (caseless / "Photos/old").read_bytes()
    assert os.listdir(caseless / "Photos") == ["old"]
    (caseless / "PHOTOS/new").write_bytes(b"new")
    (caseless / "PHOTOS/old").write_bytes(b"rewritten")
    assert sorted(os.listdir(caseless / "Photos")) == ["new", "old"]
    assert (caseless / "Photos/old").read_bytes() == b"rewritten"


def test_case_an_exclusive_create_is_refused_under_the_other_spelling(origin, caseless):
    put(origin / "Readme", b"contents")
    assert os.listdir(caseless) == ["Readme"]
    with fails_with(errno.EEXIST), opened(caseless / "README", os.O_CREAT | os.O_EXCL):
        pass


def test_case_a_rename_to_the_other_spelling_keeps_the_file(origin, caseless):
    put(origin / "Readme", b"contents")
    assert (caseless / "Readme").read_bytes() == b"contents"
    (caseless / "Readme").rename(caseless / "README")
    assert os.listdir(caseless) == os.listdir(origin)
    assert (caseless / "README").read_bytes() == (caseless / "Readme").read_bytes() == b"contents"


def test_case_a_share_that_minds_case_keeps_two_files_apart(origin, share, view):
    put(origin / "Readme", b"one")
    put(origin / "README", b"another")
    top = view(share("smb", serve=["case sensitive = yes"]))
    assert sorted(os.listdir(top)) == ["README", "Readme"]
    assert [(top / name).read_bytes() for name in ("Readme", "README")] == [b"one", b"another"]
    assert not (top / "readme").exists()


def keep_mtime(path, old):
    os.utime(path, ns=(old.st_atime_ns, old.st_mtime_ns))


def replace(path, contents):
    draft = path.with_name("draft")
    draft.write_bytes(contents)
    keep_mtime(draft, path.stat())
    draft.replace(path)


def recreate(path, contents):
    old = path.stat()
    path.unlink()
    path.write_bytes(contents)
    keep_mtime(path, old)


def rewrite(path, contents):
    old = path.stat()
    path.write_bytes(contents)
    keep_mtime(path, old)


@pytest.mark.parametrize("kind", ["smb", "smb3"])
def test_ctime_a_replacement_that_keeps_size_and_mtime_shows(origin, share, view, kind):
    """Only the inode number tells the two files apart."""
    old, new = put(origin / "file", MIB), noise(MIB)
    top = view(share(kind), backing_ttl=0)
    assert reread(top / "file") == old
    replace(origin / "file", new)
    wait_until(lambda: reread(top / "file") == new, "the new contents show", timeout=10)


@pytest.mark.parametrize("kind", ["smb", "smb3"])
def test_ctime_a_file_made_anew_by_another_client_shows(share, view, kind):
    """ext4 reuses the inode number, but Samba records a birth time for what a client creates.

    The SMB client shows the old birth time for as long as it has the inode cached.
    """
    def shows_anew():
        shares.drop_inodes()
        return reread(top / "file") == new

    elsewhere = share(kind)
    old, new = put(elsewhere / "file", MIB), noise(MIB)
    top = view(share(kind), backing_ttl=0)
    assert reread(top / "file") == old
    recreate(elsewhere / "file", new)
    wait_until(shows_anew, "the new contents show")


def test_ctime_nothing_tells_of_a_rewrite_in_place_so_it_takes_an_evict(origin, share, mount, cli):
    def attributes():
        return subprocess.check_output(["stat", "--cached=never", "--format=%i %s %.9Y %.9Z %.9W",
                                        larder.backing / "file"])

    put(origin / "file", MIB)
    larder = mount(share("smb"), backing_ttl=0)
    larder.fetch("file")
    before, new = attributes(), noise(MIB)
    rewrite(origin / "file", new)
    assert attributes() == before
    cli("evict", larder / "file")
    assert reread(larder / "file") == new


@pytest.mark.parametrize("options", [(), ("actimeo=1",)], ids=["uncached", "defaults"])
@pytest.mark.parametrize("kind", ["smb", "smb3"])
def test_own_writes_are_not_fetched_again(share, mount, kind, options):
    larder = mount(share(kind, *options), backing_ttl=0)
    contents = noise(2 * MIB + 1)
    (larder / "file").write_bytes(contents)
    assert_hit(larder, "file", contents)
    append(larder / "file", b"tail")
    assert_hit(larder, "file", contents + b"tail")

    # The client puts off its close, at which the server may set the mtime once more.
    larder.stop()
    wait_until(lambda: not files_open_on_the_server(), "the client has closed the file")
    assert_hit(larder.start(), "file", contents + b"tail")


def test_own_writes_stay_with_a_file_that_the_server_has_rotated(origin, share, view):
    with opened(view(share("smb")) / "log", os.O_WRONLY | os.O_CREAT) as descriptor:
        os.write(descriptor, b"one")
        (origin / "log").rename(origin / "log.1")
        (origin / "log").write_bytes(b"another")
        os.close(os.dup(descriptor))
        os.write(descriptor, b"two")
    assert (origin / "log").read_bytes() == b"another"
    assert (origin / "log.1").read_bytes() == b"onetwo"


def files_open_on_the_server():
    return "/origin " in subprocess.check_output(["smbstatus", "--locks"], text=True,
                                                 stderr=subprocess.DEVNULL)


@pytest.mark.parametrize("kind", ["smb", "smb3"])
def test_inode_numbers_that_the_client_makes_up_cost_no_copy(origin, share, mount, kind):
    """With noserverino a file gets a new number whenever the kernel has dropped its inode."""
    contents = put(origin / "file", MIB)
    backing = share(kind, "noserverino", *shares.SMB_UNCACHED)
    larder = mount(backing, backing_ttl=0)
    larder.fetch("file")
    number = (backing / "file").stat().st_ino
    larder.stop()

    def renumbered():
        shares.drop_inodes()
        return (backing / "file").stat().st_ino != number
    wait_until(renumbered, "the file has another inode number")
    assert_hit(larder.start(), "file", contents)
