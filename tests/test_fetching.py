"""What crosses the link when files are read, and when."""

import os

import pytest

from rig.wait import wait_until
from support.cache import assert_hit, disk_usage, wait_until_idle
from support.files import KIB, MIB, opened, put, read_at, reread
from support.processes import Background

pytestmark = pytest.mark.core


def test_a_file_crosses_the_link_once(origin, remote, mount):
    contents = put(origin / "file", 20 * MIB + 1)
    larder = mount(remote, backing_ttl="1h")
    assert larder.fetch("file") == contents
    wait_until_idle(larder)
    assert larder.stats()["fetched_bytes"] == len(contents)
    assert remote.link.bytes_down < 1.05 * len(contents)

    with remote.link.stalled():
        assert_hit(larder, "file", contents)


def test_opening_fetches_nothing(origin, remote, mount):
    put(origin / "file", 4 * MIB)
    larder = mount(remote)
    with opened(larder / "file") as descriptor:
        os.fstat(descriptor)
    wait_until_idle(larder)
    assert larder.state("file") == "absent"
    assert remote.link.bytes_down < 64 * KIB


def test_chunks_are_asked_for_in_parallel(origin, remote, mount):
    """One chunk at a time would leave no more than 1 MiB unanswered, in 32 requests."""
    contents = put(origin / "file", 48 * MIB)
    larder = mount(remote, backing_timeout="1h")
    link = remote.link
    link.shape(round_trip=0.01)
    link.stall_after(16 * MIB)
    reader = Background(reread, larder / "file")
    wait_until(lambda: link.holds_back_replies, "the link stalls")
    wait_until(lambda: link.requests - link.bytes_down // (32 * KIB) > 32,
               "more than one chunk is on order")
    link.resume()
    assert reader.result() == contents


@pytest.mark.parametrize("offset", [0, 50 * MIB])
def test_a_read_is_answered_when_its_own_chunk_lands(origin, remote, mount, offset):
    contents = put(origin / "file", 64 * MIB)
    larder = mount(remote, backing_timeout="1h")
    remote.link.stall_after(24 * MIB)
    assert read_at(larder / "file", offset, 4 * KIB) == contents[offset:offset + 4 * KIB]
    assert larder.state("file") == "partial"
    remote.link.resume()


def test_readers_share_one_fetch(origin, remote, mount):
    contents = put(origin / "file", 16 * MIB)
    larder = mount(remote)
    remote.link.shape(round_trip=0.01, bandwidth=50e6)

    def read_from(start):
        with opened(larder / "file") as descriptor:
            return os.pread(descriptor, 16 * MIB, start), os.pread(descriptor, start, 0)

    for reader in [Background(read_from, number * MIB) for number in range(12)]:
        tail, head = reader.result()
        assert head + tail == contents
    assert larder.stats()["fetched_bytes"] == len(contents)
    assert remote.link.bytes_down < 1.05 * len(contents)


def test_a_peek_does_not_pull_the_whole_file(origin, remote, mount):
    contents = put(origin / "file", 64 * MIB)
    larder = mount(remote)
    remote.link.shape(round_trip=0.01, bandwidth=20e6)
    assert read_at(larder / "file", 0, 4 * KIB) == contents[:4 * KIB]
    wait_until_idle(larder)
    assert remote.link.bytes_down < len(contents) / 2
    assert larder.state("file") == "partial"

    remote.link.shape()
    assert larder.fetch("file") == contents
    assert larder.stats()["fetched_bytes"] < 1.05 * len(contents)


def test_a_file_that_was_mostly_read_is_completed(origin, front):
    contents = put(origin / "file", 32 * MIB)
    read_at(front / "file", 4 * MIB, 26 * MIB)
    front.wait_cached("file")
    assert_hit(front, "file", contents)


@pytest.mark.parametrize("limit", ["cache_size", "cache_max_file_size"])
def test_a_file_that_is_too_large_is_streamed(origin, remote, mount, limit):
    small, large = put(origin / "small", MIB), put(origin / "large", 24 * MIB + 7)
    larder = mount(remote, **{limit: "4M"})
    larder.fetch("small")
    assert (larder / "large").read_bytes() == large
    assert remote.link.bytes_down < 1.25 * len(large)
    assert read_at(larder / "large", 9 * MIB, 100) == large[9 * MIB:9 * MIB + 100]

    assert larder.state("large") == "absent"
    assert disk_usage(larder) < 2 * MIB
    assert_hit(larder, "small", small)


def test_backing_concurrency_bounds_the_calls_in_flight(origin, sshfs, mount):
    files = {f"{number}/file": put(origin / f"{number}/file", 100) for number in range(12)}
    remote = sshfs("dir_cache=no", "attr_timeout=3600", "entry_timeout=3600")
    larder = mount(remote, backing_concurrency=3, backing_timeout="1h", backing_ttl="1h")
    for directory in os.listdir(origin):
        (larder / directory).stat()
    before = remote.link.requests
    with remote.link.stalled():
        readers = {name: Background(reread, larder / name) for name in files}
        wait_until(lambda: all(reader.is_stuck() for reader in readers.values()), "all are stuck")
        wait_until(lambda: remote.link.requests - before >= 2, "calls are in flight")
        assert remote.link.requests - before <= 3
    assert {name: reader.result() for name, reader in readers.items()} == files
