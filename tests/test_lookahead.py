"""Listing ahead of walkers, listing in place of lookups, and fetching small neighbours."""

import collections
import os
import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig.wait import wait_until
from support.cache import cached_among, wait_for_stat, wait_until_idle
from support.files import KIB, MIB, put

# What the daemon does for a client ends this long after the client's last request.
LONGEST_PATIENCE = 3


@pytest.fixture
def slow(sshfs):
    remote = sshfs("dcache_timeout=600")
    remote.link.shape(round_trip=0.02)
    return remote


def put_tree(origin, widths, files=1):
    """Returns the number of directories."""
    for number in range(files):
        put(origin / f"file{number}", 10)
    return 1 + sum(put_tree(origin / f"d{number:03}", widths[1:], files)
                   for number in range(widths[0] if widths else 0))


def put_files(directory, count, size=2 * KIB, ending=""):
    return {f"{directory.name}/{number:03}{ending}": put(directory / f"{number:03}{ending}", size)
            for number in range(count)}


def subdirectories(path):
    return sorted(entry.path for entry in os.scandir(path) if entry.is_dir())


def depth_first(root, order=list):
    return [str(root)] + [path for child in order(subdirectories(root))
                          for path in depth_first(child, order)]


def backward(root):
    return depth_first(root, reversed)


def breadth_first(root):
    queue, seen = collections.deque([str(root)]), []
    while queue:
        seen.append(queue.popleft())
        queue += subdirectories(seen[-1])
    return seen


def in_threads(root):
    with ThreadPoolExecutor(3) as pool:
        walks = pool.map(depth_first, subdirectories(root))
        return [str(root)] + [path for walk in walks for path in walk]


def by_find(root):
    return subprocess.check_output(["find", root, "-type", "d"], text=True).splitlines()


def ahead(larder):
    return larder.stats()["listings_ahead"]


def search(directory, count=4):
    for number in range(count):
        assert not (directory / f"missing{number}").exists()


def rest(link):
    """Waits until the link has been still for longer than anything waits for a client."""
    seen = None
    while seen != (seen := link.requests):
        time.sleep(LONGEST_PATIENCE + 0.2)


# Walkers

@pytest.mark.core
@pytest.mark.parametrize("walk", [depth_first, backward, breadth_first, in_threads, by_find])
def test_most_of_a_tree_is_listed_ahead_of_its_walker(origin, slow, mount, walk):
    count = put_tree(origin, [12, 3, 2])
    larder = mount(slow)
    found = {os.path.relpath(path, larder.mountpoint) for path in walk(larder.mountpoint)}
    assert found == {os.path.relpath(path, origin) for path in depth_first(origin)}
    assert count / 2 <= larder.stats()["listings_ahead_used"] <= ahead(larder) < count


def test_a_client_that_only_stats_its_way_through_a_tree_is_a_walker(origin, slow, mount):
    count = put_tree(origin, [30], files=10)
    paths = sorted(path.relative_to(origin) for path in origin.rglob("file*"))
    larder = mount(slow)
    search(larder.mountpoint, 8)
    for path in paths:
        assert (larder / path).lstat().st_size == 10
    assert larder.stats()["listings_ahead_used"] >= count / 2


def test_a_client_that_picks_directories_does_not_get_the_whole_tree_listed(origin, slow, mount):
    put_tree(origin, [200, 1])
    larder = mount(slow)
    os.listdir(larder.mountpoint)
    for number in range(25):
        for directory in (f"d{number * 77 % 200:03}", f"d{number * 77 % 200:03}/d000"):
            search(larder / directory, 10)
    assert ahead(larder) <= 90


def test_listings_ahead_are_made_in_parallel(origin, slow, mount):
    put_tree(origin, [20])
    larder = mount(slow, backing_timeout="60s")
    first, *_ = subdirectories(larder.mountpoint)
    with ThreadPoolExecutor(1) as pool, slow.link.stalled():
        before = slow.link.requests
        listing = pool.submit(os.listdir, first)
        wait_until(lambda: slow.link.requests >= before + 6, "several are under way")
    assert listing.result() == ["file0"]


def test_a_walk_past_the_ttl_is_listed_ahead_and_shows_what_changed(origin, sshfs, mount):
    count = put_tree(origin, [8, 3])
    remote = sshfs("dcache_timeout=0", "attr_timeout=0", "entry_timeout=0")
    larder = mount(remote, backing_ttl="2s")
    by_find(larder.mountpoint)
    rest(remote.link)
    (origin / "d005/d001/new").mkdir()
    remote.link.shape(round_trip=0.02)
    before = larder.stats()["listings_ahead_used"]
    assert str(larder / "d005/d001/new") in by_find(larder.mountpoint)
    assert larder.stats()["listings_ahead_used"] - before >= count / 4


def test_listing_ahead_stops_with_the_walker_and_the_mount_then_rests(origin, slow, mount, cli):
    put_tree(origin, [20, 10])
    larder = mount(slow, backing_ttl="2s")
    os.listdir(larder.mountpoint)
    os.listdir(larder / "d000")
    wait_for_stat(larder, "listings_ahead", lambda count: count > 0)
    rest(slow.link)
    stats = larder.stats()
    assert stats["listings_ahead"] == stats["listings_ahead_wasted"] <= 16
    count = stats["listings_ahead"]
    assert f"{count} ahead (0 used, {count} wasted)" in cli("stats", larder.mountpoint).stdout


@pytest.mark.parametrize("settings", [{"prefetch_mode": "off"}, {"prefetch_mode": "markov"},
                                      {"backing_ttl": "0"}])
def test_nothing_is_guessed_when_that_is_off_or_useless(origin, sshfs, mount, settings):
    put_tree(origin, [4, 2])
    files = put_files(origin / "lib", 20)
    remote = sshfs()
    remote.link.shape(round_trip=0.002)
    larder = mount(remote, **settings)
    by_find(larder.mountpoint)
    load(larder, files, ["lib/007", "lib/002", "lib/015", "lib/004"])
    wait_until_idle(larder)
    assert (ahead(larder), larder.stats()["prefetch_issued"]) == (0, 0)


def test_one_listing_and_one_small_read_fetch_little(origin, slow, mount):
    put_tree(origin, [30, 2])
    files = put_files(origin / "lib", 100, 8 * KIB)
    larder = mount(slow)
    before = slow.link.bytes_down
    subprocess.run(["ls", "-l", larder.mountpoint], check=True, stdout=subprocess.DEVNULL)
    assert subprocess.check_output(["cat", larder / "lib/050"]) == files["lib/050"]
    rest(slow.link)
    assert slow.link.bytes_down - before < 32 * KIB
    assert (ahead(larder), larder.stats()["prefetch_issued"]) == (0, 0)


# Lookups

@pytest.mark.core
def test_one_listing_answers_for_present_and_missing_names(origin, slow, mount):
    put_files(origin / "lib", 30)
    larder = mount(slow)
    before = slow.link.requests
    search(larder / "lib", 100)
    assert all((larder / f"lib/{number:03}").stat().st_size == 2 * KIB for number in range(30))
    assert slow.link.requests - before <= 25


def test_a_name_that_a_listing_lacked_shows_once_the_ttl_is_over(origin, remote, mount):
    put_files(origin / "lib", 3)
    larder = mount(remote, backing_ttl="1s")
    search(larder / "lib", 10)
    put(origin / "lib/new", 10)
    time.sleep(1)
    assert (larder / "lib/new").exists()


def test_a_reader_finds_each_file_that_is_created_outside_just_before(origin, slow, mount):
    larder = mount(slow)
    for number in range(20):
        contents = put(origin / f"{number * 7 % 20}", 10)
        assert (larder / f"{number * 7 % 20}").read_bytes() == contents


@pytest.mark.parametrize("searching", [True, False])
def test_a_directory_named_like_a_module_is_listed_with_it(origin, slow, mount, searching):
    put_files(origin / "module", 3)
    contents = put(origin / "module.x", KIB)
    larder = mount(slow)
    os.listdir(larder.mountpoint)
    search(larder.mountpoint, 4 if searching else 0)
    assert larder.fetch("module.x") == contents
    if searching:
        wait_for_stat(larder, "listings_ahead", lambda count: count == 1)
    else:
        assert ahead(larder) == 0


def test_a_few_lookups_do_not_list_a_large_directory(origin, slow, mount):
    put_files(origin / "large", 3000, 0)
    larder = mount(slow)
    before = slow.link.bytes_down
    search(larder / "large", 6)
    assert slow.link.bytes_down - before < 4 * KIB


# Neighbours

def load(larder, files, names):
    """Reads files as an interpreter does, which first tries other names."""
    for name in names:
        search((larder / name).parent, 10)
        assert (larder / name).read_bytes() == files[name]


SOME = ["lib/017.a", "lib/003.a", "lib/031.a", "lib/008.a"]


@pytest.mark.core
def test_small_neighbours_that_end_alike_are_fetched(origin, slow, mount):
    files = put_files(origin / "lib", 40, ending=".a")
    others = [*put_files(origin / "lib", 5, ending=".b"), "lib/large.a"]
    put(origin / "lib/large.a", MIB)
    larder = mount(slow)
    load(larder, files, SOME)
    wait_for_stat(larder, "cached_files", lambda count: count >= 16)
    load(larder, files, random.Random(1).sample(sorted(files), 8))
    wait_for_stat(larder, "prefetch_used", lambda count: count > 0)
    wait_until_idle(larder)
    assert cached_among(larder, others) == []


def test_neighbours_that_go_unused_are_limited(origin, slow, mount):
    files = put_files(origin / "lib", 250, ending=".a")
    larder = mount(slow)
    os.listdir(larder / "lib")
    load(larder, files, SOME[:3])
    wait_for_stat(larder, "prefetch_issued", lambda count: count > 0)
    rest(slow.link)
    assert larder.stats()["prefetch_issued"] <= 128


@pytest.mark.parametrize("case", ["a sample of a data set", "no room", "opens without reads"])
def test_neighbours_are_left_alone(origin, slow, mount, case):
    files = put_files(origin / "lib", 200, 4 * KIB, ".a")
    larder = mount(slow, cache_size="512K" if case == "no room" else "100M")
    os.listdir(larder / "lib")
    if case != "a sample of a data set":
        search(larder / "lib")
    for name in SOME:
        with open(larder / name, "rb") as file:
            assert case == "opens without reads" or file.read() == files[name]
    rest(slow.link)
    assert larder.stats()["prefetch_issued"] == 0


def test_a_thin_link_gets_few_neighbours(origin, slow, mount):
    files = put_files(origin / "lib", 100, 24 * KIB, ".a")
    larder = mount(slow)
    slow.link.shape(round_trip=0.02, bandwidth=300e3)
    load(larder, files, SOME)
    rest(slow.link)
    assert larder.stats()["prefetch_issued"] < 40  # the first budget pays for 42
