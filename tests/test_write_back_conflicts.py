"""write.mode = back: another machine changes the same files before our changes are sent."""

import os
import re
import shutil
import socket

import pytest

from support.files import MIB, noise, patched, put, write_at
from support.write_back import (contents, crash, is_s3, pending, removes_at_once, uploading,
                                with_conflicts_marked)

# Of one size, so that the size tells none of them apart.
BASE, OURS, THEIRS = b"the base", b"our work", b"theirs.."
OLD, NEW, COPY = "d/old.txt", "d/new.txt", "d/{}.conflict.txt".format


def write(name, data):
    return lambda top: (top / name).write_bytes(data)


def replace(name, data):
    def save(top):
        (top / "draft").write_bytes(data)
        (top / "draft").replace(top / name)
    return save


def remove(name):
    return lambda top: (top / name).unlink()


def remove_directory(top):
    shutil.rmtree(top / "d")


def make_directory(name, *file):
    def make(top):
        (top / name).mkdir()
        (top / name / file[0]).write_bytes(file[1])
    return make


def rename(old, new):
    return lambda top: (top / old).rename(top / new)


# What we do, what they do, and the files that the server then has. It starts with OLD.
CASES = {
    "both-write": (write(OLD, OURS), write(OLD, THEIRS), {OLD: THEIRS, COPY("old"): OURS}),
    "they-replace": (write(OLD, OURS), replace(OLD, THEIRS), {OLD: THEIRS, COPY("old"): OURS}),
    "we-replace": (replace(OLD, OURS), write(OLD, THEIRS), {OLD: THEIRS, COPY("old"): OURS}),
    "both-make": (write(NEW, OURS), write(NEW, THEIRS),
                  {OLD: BASE, NEW: THEIRS, COPY("new"): OURS}),
    "both-write-the-same": (write(OLD, OURS), write(OLD, OURS), {OLD: OURS}),
    "both-make-the-same": (write(NEW, OURS), write(NEW, OURS), {OLD: BASE, NEW: OURS}),
    "they-remove": (write(OLD, OURS), remove(OLD), {OLD: OURS}),
    "they-remove-its-directory": (write(OLD, OURS), remove_directory, {OLD: OURS}),
    "they-remove-a-new-files-directory": (write(NEW, OURS), remove_directory, {NEW: OURS}),
    "they-rename": (write(OLD, OURS), rename(OLD, NEW), {OLD: OURS, NEW: BASE}),
    "we-remove": (remove(OLD), write(OLD, THEIRS), {OLD: THEIRS}),
    "both-remove": (remove_directory, remove_directory, {}),
    "we-remove-a-directory": (remove_directory, write(NEW, THEIRS), {NEW: THEIRS}),
    "we-rename-to-their-name": (rename(OLD, NEW), write(NEW, THEIRS),
                                {NEW: THEIRS, COPY("new"): BASE}),
    "we-rename-what-they-write": (rename(OLD, NEW), write(OLD, THEIRS), {NEW: THEIRS}),
    "we-rename-their-directory": (rename("d", "e"), write(NEW, THEIRS),
                                  {"e/old.txt": BASE, "e/new.txt": THEIRS}),
    "both-make-a-directory": (make_directory("e", "ours", OURS),
                              make_directory("e", "theirs", THEIRS),
                              {OLD: BASE, "e/ours": OURS, "e/theirs": THEIRS}),
    "their-directory-has-our-files-name": (write("e", OURS), make_directory("e", "theirs", THEIRS),
                                           {OLD: BASE, "e.conflict": OURS, "e/theirs": THEIRS}),
    "their-file-has-our-directorys-name": (make_directory("e", "ours", OURS), write("e", THEIRS),
                                           {OLD: BASE, "e": THEIRS, "e.conflict/ours": OURS}),
}


def check_every_case(origin, larder, cli, killed=False):
    cases = {case: story for case, story in CASES.items()
             if not (is_s3(larder.backing) and case.startswith("their-"))
             and not (removes_at_once(larder.backing) and case.startswith(("we-", "both-remove")))}
    for case in cases:
        put(origin / case / OLD, BASE)
    cli("refresh", larder.mountpoint)
    cli("warm", larder.mountpoint)
    for case, (ours, theirs, _) in cases.items():
        ours(larder / case)
        theirs(origin / case)
    if killed:
        crash(larder)
    larder.sync()
    expected = {case: files for case, (_, _, files) in cases.items()}
    assert {case: with_conflicts_marked(origin / case) for case in cases} == expected
    assert pending(larder) == {}
    cli("refresh", larder.mountpoint)
    assert contents(larder.mountpoint) == contents(origin)


@pytest.mark.memory
@pytest.mark.parametrize("killed", [False, True], ids=["running", "killed"])
def test_nobodys_work_is_lost(origin, backing, back, cli, killed):
    check_every_case(origin, back(backing), cli, killed)


def test_nobodys_work_is_lost_behind_the_cache_of_sshfs(origin, sshfs, back):
    put(origin / OLD, BASE)
    put(origin / "removed", BASE)
    larder = back(sshfs())
    assert contents(larder.mountpoint) == {OLD: BASE, "removed": BASE}
    (larder / "removed").unlink()
    for name in OLD, NEW:
        (larder / name).write_bytes(OURS)
    for name in OLD, NEW, "removed":
        (origin / name).write_bytes(THEIRS)
    larder.sync()
    assert with_conflicts_marked(origin) == {OLD: THEIRS, NEW: THEIRS, "removed": THEIRS,
                                             COPY("old"): OURS, COPY("new"): OURS}


def test_nobodys_work_is_lost_in_an_object_store(origin, object_store, back, cli):
    check_every_case(origin, back(object_store("webdav")), cli)


def test_a_conflict_is_named_counted_logged_and_shown_at_once(origin, back, cli):
    larder = back(backing_ttl="forever")
    for name in "notes.txt", ".profile", "n" * 255:
        (larder / name).write_bytes(OURS)
        (origin / name).write_bytes(THEIRS)
    assert "3 conflicts" in cli("sync", larder.mountpoint).stderr
    found = contents(origin)
    assert sorted(found.values()) == [OURS] * 3 + [THEIRS] * 3
    assert contents(larder.mountpoint) == found
    mark = rf"\.conflict-{re.escape(socket.gethostname().split('.')[0])}-\d{{8}}-\d{{6}}"
    for pattern in rf"notes{mark}\.txt", rf"\.profile{mark}":
        [copy] = [name for name in found if re.fullmatch(pattern, name)]
        assert found[copy] == OURS
        larder.wait_logged(copy)
    assert larder.stats()["conflicts"] == 3


def test_two_conflicts_in_one_second_make_two_copies(origin, back):
    larder = back(backing_ttl=0)
    for turn in b"123":
        (larder / "file").write_bytes(OURS + bytes([turn]))
        (origin / "file").write_bytes(THEIRS * turn)
        larder.sync()
    assert sorted(contents(origin).values()) == [OURS + b"1", OURS + b"2", OURS + b"3",
                                                 THEIRS * ord("3")]


@pytest.mark.parametrize("they", ["edit", "remove"])
def test_an_edit_is_never_mixed_with_their_version(origin, backing, back, they):
    old = put(origin / "file", 3 * MIB)
    larder = back(backing)
    larder.fetch("file")
    write_at(larder / "file", MIB, OURS)
    ours = patched(old, MIB, OURS)
    if they == "edit":
        write_at(origin / "file", 0, THEIRS)
        expected = {"file": patched(old, 0, THEIRS), "file.conflict": ours}
    else:
        os.unlink(origin / "file")
        expected = {"file": ours}
    larder.sync()
    assert with_conflicts_marked(origin) == expected


def test_a_file_that_they_make_during_our_upload_stays(origin, remote, back):
    data = noise(4 * MIB)
    larder = back(remote)
    (larder / "file").write_bytes(data)
    with uploading(larder, remote):
        (origin / "file").write_bytes(THEIRS)
    assert with_conflicts_marked(origin) == {"file": THEIRS, "file.conflict": data}


def test_a_writer_that_stays_open_does_not_reach_their_file(origin, back):
    larder = back()
    with open(larder / "file", "wb", buffering=0) as file:
        file.write(OURS)
        (origin / "file").write_bytes(THEIRS)
        larder.sync()
        file.write(OURS)
    larder.sync()
    found = contents(origin)
    assert found.pop("file") == THEIRS and OURS * 2 in found.values()


def test_our_own_earlier_saves_are_no_conflict(origin, backing, back):
    larder = back(backing)
    for version in range(4):
        (replace if version % 2 else write)("file", b"%d" % version)(larder.mountpoint)
        larder.sync()
    (larder / "file").rename(larder / "moved")
    larder.sync()
    assert contents(origin) == {"moved": b"3"}
    (larder / "moved").unlink()
    larder.sync()
    assert (contents(origin), larder.stats()["conflicts"]) == ({}, 0)
