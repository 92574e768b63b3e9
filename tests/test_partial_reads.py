"""How much crosses the link when only parts of a file are read."""

import mmap
import os
import random

import pytest

from support.cache import assert_hit, wait_until_idle
from support.files import KIB, MIB, opened, put, read_at

# The bound of docs/fetching.md.
MULTIPLE, ALLOWANCE = 2, 4 * MIB


def fetched(larder):
    wait_until_idle(larder)
    return larder.stats()["fetched_bytes"]


def pattern(seed, size):
    """Runs of reads, as (offset, count). Each seed has a scale of its own, from bytes to MiB."""
    draw = random.Random(seed)
    scale = 3 + 2.5 * seed
    reads, total = [], 0
    while len(reads) < 150 and total < size * draw.choice([0.1, 0.2, 0.4]):
        count = int(2 ** draw.uniform(scale - 2, scale + 0.5))
        offset = draw.randrange(size - count)
        stride = count * draw.choice([1, 1, 2, 8, -1])
        for step in range(draw.choice([1, 1, 1, 3, 10]) if count < MIB else 1):
            reads.append(((offset + step * stride) % size, count))
            total += count
    return reads


def replay(path, reads, contents, how="pread"):
    with opened(path) as descriptor, mmap.mmap(descriptor, 0, prot=mmap.PROT_READ) as mapping:
        read = {"pread": lambda offset, count: os.pread(descriptor, count, offset),
                "reopen": lambda offset, count: read_at(path, offset, count),
                "map": lambda offset, count: mapping[offset:offset + count]}[how]
        for offset, count in reads:
            assert read(offset, count) == contents[offset:offset + count]


@pytest.mark.parametrize("how", ["pread", "reopen", "map"])
def test_no_pattern_costs_much_more_than_on_the_bare_mount(origin, sshfs, mount, how):
    """sshfs's own read-ahead depends on the order in which requests happen to reach it."""
    contents = put(origin / "file", 64 * MIB)
    bare, remote = sshfs("no_readahead"), sshfs("no_readahead")
    larder = mount(remote)
    for seed in range(9):
        name = f"file{seed}"
        os.link(origin / "file", origin / name)
        costs = []
        for top, link in ((bare.mountpoint, bare.link), (larder, remote.link)):
            before = link.bytes_down
            replay(top / name, pattern(seed, len(contents)), contents, how)
            wait_until_idle(larder)
            costs.append(link.bytes_down - before)
        assert costs[1] <= 1.02 * (MULTIPLE * costs[0] + ALLOWANCE), f"seed {seed}"


@pytest.mark.parametrize("size", [8 * MIB, 20 * MIB])
def test_the_allowance_is_for_all_files_together(origin, remote, mount, size):
    contents = put(origin / "file", size)
    larder = mount(remote)
    for number in range(50):
        os.link(origin / "file", origin / f"file{number}")
        assert read_at(larder / f"file{number}", 5 * MIB, 10) == contents[5 * MIB:5 * MIB + 10]
    assert fetched(larder) <= MULTIPLE * 50 * 4 * KIB + ALLOWANCE


def test_tiny_reads_of_an_object_fetch_few_chunks(origin, bucket, mount):
    contents = put(origin / "file", 64 * MIB)
    larder = mount(bucket)
    draw = random.Random(1)
    replay(larder / "file", [(draw.randrange(63 * MIB), 100) for _ in range(40)], contents)
    assert fetched(larder) < ALLOWANCE + MIB


@pytest.mark.parametrize("step, shift", [(MIB, 0), (16 * KIB, 0), (MIB, 12345)])
def test_a_column_costs_little_more_than_its_bytes(origin, remote, mount, step, shift):
    contents = put(origin / "file", 128 * MIB)
    larder = mount(remote)
    remote.link.shape(round_trip=0.002)
    starts = range(16 * MIB + shift, len(contents), 32 * MIB)
    reads = [(start + done, step) for start in starts for done in range(0, MIB, step)]
    replay(larder / "file", reads, contents)
    assert fetched(larder) <= len(starts) * 2 * MIB


@pytest.mark.core
def test_the_ends_of_a_film_are_all_that_is_fetched_and_then_hit(origin, remote, mount):
    contents = put(origin / "file", 40 * MIB)
    larder = mount(remote)
    reads = [(0, 256 * KIB), (len(contents) - 64 * KIB, 64 * KIB)]
    replay(larder / "file", reads, contents)
    first = fetched(larder)
    assert first <= 5 * MIB
    for _ in range(40):
        replay(larder / "file", reads, contents)
    assert fetched(larder) == first


def test_shuffled_tensors_earn_the_whole_model(origin, remote, mount):
    contents = put(origin / "file", 64 * MIB)
    larder = mount(remote)
    remote.link.shape(round_trip=0.002)
    starts = random.Random(1).sample(range(0, len(contents), 2 * MIB), 16)
    with opened(larder / "file") as descriptor:
        with mmap.mmap(descriptor, 0, prot=mmap.PROT_READ) as mapping:
            for start in starts:
                assert mapping[start:start + 2 * MIB] == contents[start:start + 2 * MIB]
            larder.wait_cached("file")
    assert_hit(larder, "file", contents)
    assert fetched(larder) < 1.05 * len(contents)


def test_earnings_last_across_opens(origin, larder):
    contents = put(origin / "file", 32 * MIB)
    for start in range(2 * MIB, len(contents), 3 * MIB):
        assert read_at(larder / "file", start, 2 * MIB) == contents[start:start + 2 * MIB]
        wait_until_idle(larder)  # or the next open may come before the close, and continue the run
    larder.wait_cached("file")


def test_a_large_file_is_not_prefetched_again_for_a_peek(origin, remote, mount, cli):
    names = [f"file{number}" for number in range(5)]
    for name in names:
        put(origin / name, 17 * MIB)
    larder = mount(remote, cache_size="2G")
    remote.link.shape(round_trip=0.005)
    for name in names[:4]:
        larder.fetch(name)
    larder.wait_cached(names[4])
    read_at(larder / names[4], 5 * MIB, 4 * KIB)
    wait_until_idle(larder)

    cli("evict", larder.mountpoint)
    for name in names[:4]:
        larder.fetch(name)
    wait_until_idle(larder)
    assert larder.state(names[4]) == "absent"
