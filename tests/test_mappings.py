"""Shared and private mappings, and running programs from the mount."""

import mmap
import os
import shutil
import subprocess

import pytest

from support.files import MIB, backdate, opened, patched, put, reread, write_at

pytestmark = pytest.mark.core


@pytest.mark.parametrize("cached", [False, True])
def test_msync_writes_through(origin, front, cached):
    contents = put(origin / "file", 3 * MIB + 5)
    if cached:
        front.fetch("file")
    expected = patched(patched(contents, MIB - 2, b"across"), 3 * MIB + 2, b"end")
    with opened(front / "file", os.O_RDWR) as descriptor, mmap.mmap(descriptor, 0) as mapping:
        mapping[MIB - 2:MIB + 4] = b"across"
        mapping[-3:] = b"end"
        mapping.flush()
        assert (origin / "file").read_bytes() == expected
    assert reread(front / "file") == expected


def test_a_mapping_that_is_never_synced_is_not_lost(origin, front):
    contents = put(origin / "file", MIB)
    with opened(front / "file", os.O_RDWR) as descriptor:
        mapping = mmap.mmap(descriptor, 0)
    mapping[:5] = b"dirty"
    mapping.close()
    front.remount()
    expected = patched(contents, 0, b"dirty")
    assert (origin / "file").read_bytes() == (front / "file").read_bytes() == expected


def test_a_mapping_of_a_file_opened_to_append_writes_in_place(origin, front):
    contents = put(origin / "file", 8192)
    with opened(front / "file", os.O_RDWR | os.O_APPEND) as descriptor:
        with mmap.mmap(descriptor, 0) as mapping:
            mapping[:5] = b"first"
            mapping.flush()
    assert (origin / "file").read_bytes() == patched(contents, 0, b"first")


def test_a_mapping_and_write_agree(origin, front):
    put(origin / "file", MIB)
    with opened(front / "file") as descriptor:
        with mmap.mmap(descriptor, 0, prot=mmap.PROT_READ) as mapping:
            assert mapping[:] == (origin / "file").read_bytes()
            write_at(front / "file", 100, b"written")
            assert mapping[100:107] == b"written"


def test_a_writer_may_join_the_readers_of_a_cached_file(origin, larder):
    """Under passthrough, this write would reach the copy alone."""
    contents = put(origin / "file", 8 * MIB)
    larder.fetch("file")
    with opened(larder / "file") as reader, opened(larder / "file", os.O_RDWR) as writer:
        with mmap.mmap(writer, 0) as mapping:
            mapping[:4] = b"kept"
            mapping.flush()
        assert os.pread(reader, 4, 0) == b"kept"
    assert (origin / "file").read_bytes() == patched(contents, 0, b"kept")


def test_a_private_mapping_changes_nothing(origin, front):
    contents = put(origin / "file", MIB)
    with opened(front / "file") as descriptor:
        with mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY) as mapping:
            mapping[:7] = b"private"
    assert (origin / "file").read_bytes() == reread(front / "file") == contents


@pytest.mark.parametrize("option", ["rw", "ro"])
def test_programs_run_cold_and_warm(origin, backing, mount, option):
    shutil.copy("/bin/bash", origin / "bash")
    backdate(origin / "bash")
    larder = mount(backing, option)
    for _ in range(2):
        assert subprocess.check_output([larder / "bash", "-c", "echo $((6 * 7))"]) == b"42\n"
        larder.fetch("bash")


def test_a_program_runs_as_soon_as_it_is_written(front):
    for program, status in (("/bin/true", 0), ("/bin/false", 1)):
        shutil.copy(program, front / "program")
        assert subprocess.run([front / "program"]).returncode == status
