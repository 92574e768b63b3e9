"""Names that were used together are revalidated and fetched together, for their program only."""

import os
import random
import time

import pytest

from rig.wait import wait_until
from support.cache import cached_among, copies, wait_until_idle
from support.files import KIB, opened, put, read_at, reread

SEARCH_PATH = ("site", "lib")
PACKAGES = 12
PROBES = 4  # requests that the health probe may add to a count


class Program:
    """Loads modules from a search path, in an order that their names do not give away."""

    def __init__(self, origin, seed=1):
        modules = [f"package{number}/{seed}-{letter}" for number in range(PACKAGES)
                   for letter in "abcde"]
        self.modules = random.Random(seed).sample(modules, len(modules))
        self.files = {f"lib/{name}": put(origin / "lib" / name, 4 * KIB) for name in self.modules}
        for number in range(PACKAGES):
            (origin / f"site/package{number}").mkdir(parents=True, exist_ok=True)
            for unused in range(25):
                put(origin / f"lib/package{number}/unused{unused}", KIB)
        self.link = f"link{seed}"
        (origin / self.link).symlink_to("lib")
        os.utime(origin / self.link, (1e9, 1e9), follow_symlinks=False)

    def load(self, larder, module):
        found = next(f"{top}/{module}" for top in SEARCH_PATH if (larder / top / module).exists())
        assert reread(larder / found) == self.files[found]

    def begin(self, larder):
        for module in self.modules[:10]:
            self.load(larder, module)

    def go_on(self, larder):
        for module in self.modules[10:]:
            self.load(larder, module)
        assert os.readlink(larder / self.link) == "lib"

    def run(self, larder):
        self.begin(larder)
        self.go_on(larder)


@pytest.fixture
def slow(sshfs):
    remote = sshfs()
    remote.link.shape(round_trip=0.002)
    return remote


def expire_all(larder, remote):
    """A stop saves the burst, a crash expires every name, and a new sshfs has cached nothing."""
    larder.remount()
    larder.kill()
    remote.remount()
    larder.start()


def guesses(larder):
    stats = larder.stats()
    return stats["listings_ahead"] + stats["revalidations_ahead"] + stats["prefetch_issued"]


def settle(remote):
    """Until the link has been quiet for a while."""
    seen = None
    while seen != (seen := remote.link.requests):
        time.sleep(0.3)


def learned(origin, remote, mount, **settings):
    program = Program(origin)
    larder = mount(remote, backing_ttl="1h", **settings)
    program.run(larder)
    return program, larder


@pytest.mark.core
def test_the_rest_of_a_burst_is_revalidated_ahead(origin, slow, mount):
    program, larder = learned(origin, slow, mount)
    expire_all(larder, slow)
    program.begin(larder)
    wait_until(lambda: larder.stats()["listings_ahead"] >= 2 * PACKAGES - 4, "all are listed")
    settle(slow)
    before = slow.link.requests
    program.go_on(larder)
    assert slow.link.requests - before <= PROBES
    stats = larder.stats()
    assert stats["fetched_bytes"] == 0
    assert stats["listings_ahead_used"] >= stats["listings_ahead"] - 2


def test_a_replay_sees_what_changed_meanwhile(origin, slow, mount):
    program, larder = learned(origin, slow, mount)
    changed, shadowed, moved = program.modules[-3:]
    program.files[f"lib/{changed}"] = put(origin / "lib" / changed, 5 * KIB)
    program.files[f"site/{shadowed}"] = put(origin / "site" / shadowed, KIB)
    (origin / "lib" / moved).rename(origin / "site" / moved)
    program.files[f"site/{moved}"] = program.files.pop(f"lib/{moved}")
    expire_all(larder, slow)
    program.run(larder)
    assert guesses(larder) > 0
    assert (larder / "site" / shadowed).exists() and not (larder / "lib" / moved).exists()


def test_a_burst_is_replayed_once_the_ttl_has_passed(origin, slow, mount):
    program = Program(origin)
    larder = mount(slow, backing_ttl="1s")

    def replayed():
        program.run(larder)
        return larder.stats()["revalidations_ahead_used"] > 0

    wait_until(replayed, "a run has met expired names")


@pytest.mark.core
@pytest.mark.parametrize("remounted", [True, False])
def test_an_evicted_start_up_set_is_fetched_at_once(origin, slow, mount, cli, remounted):
    """The chain alone would not do, since it looks only 32 files ahead."""
    program, larder = learned(origin, slow, mount)
    wait_until_idle(larder)
    cli("evict", larder.mountpoint)
    if remounted:
        larder.remount()
    assert cached_among(larder, program.files) == []
    program.begin(larder)
    wait_until(lambda: len(copies(larder)) >= len(program.files), "the whole set is fetched")
    for name in program.files:
        larder.wait_cached(name)
    program.go_on(larder)
    wait_until(lambda: larder.stats()["prefetch_used"] >= len(program.files) - 10,
               "the prefetched files count as used")


def test_joining_a_set_half_way_does_not_fetch_the_rest(origin, slow, mount, cli):
    program, larder = learned(origin, slow, mount)
    larder.remount()
    cli("evict", larder.mountpoint)
    for module in program.modules[15:21]:
        program.load(larder, module)
    settle(slow)
    beyond_the_chain = [f"lib/{module}" for module in program.modules[21 + 32:]]
    assert cached_among(larder, beyond_the_chain) == []


def test_small_files_of_which_little_is_read_belong_to_the_set(origin, slow, mount, cli):
    """A loader touches only parts of a shared library, but larder fetches all of a small file."""
    names = random.Random(1).sample([f"library{number}" for number in range(16)], 16)
    for name in names:
        put(origin / name, 120 * KIB)
    larder = mount(slow)
    for name in names:
        with opened(larder / name) as descriptor:
            os.pread(descriptor, 64, 0)
            larder.wait_cached(name)
    larder.remount()
    cli("evict", larder.mountpoint)
    for name in names[:6]:
        read_at(larder / name, 0, 64)
    wait_until(lambda: len(copies(larder)) == len(names), "the whole set is fetched")


def test_two_programs_keep_their_own_sets(origin, slow, mount):
    first, larder = learned(origin, slow, mount)
    second = Program(origin, seed=2)
    expire_all(larder, slow)
    second.run(larder)
    for program in first, second:
        expire_all(larder, slow)
        program.begin(larder)
        wait_until(lambda: larder.stats()["listings_ahead"] >= 2 * PACKAGES - 4, "all are listed")
        program.go_on(larder)


def test_one_ls_and_one_cat_set_off_no_replay(origin, slow, mount, cli):
    program, larder = learned(origin, slow, mount)
    wait_until_idle(larder)
    cli("evict", larder.mountpoint)
    expire_all(larder, slow)
    name = f"lib/{program.modules[0]}"
    before = slow.link.bytes_down
    for entry in (larder / name).parent.iterdir():
        entry.lstat()
    assert reread(larder / name) == program.files[name]
    settle(slow)
    assert slow.link.bytes_down - before < 24 * KIB


def test_looking_at_the_files_of_a_set_fetches_none(origin, slow, mount, cli):
    program, larder = learned(origin, slow, mount)
    wait_until_idle(larder)
    cli("evict", larder.mountpoint)
    expire_all(larder, slow)
    for name in program.files:
        (larder / name).stat()
    settle(slow)
    assert larder.stats()["prefetch_issued"] == 0


def test_another_order_earns_no_fetch(origin, slow, mount, cli):
    program, larder = learned(origin, slow, mount)
    wait_until_idle(larder)
    cli("evict", larder.mountpoint)
    larder.remount()
    for module in program.modules[::-15]:
        program.load(larder, module)
    settle(slow)
    assert len(cached_among(larder, program.files)) < 40  # the chain follows each read a little


@pytest.mark.parametrize("mode", ["off", "markov"])
def test_other_modes_revalidate_nothing_ahead(origin, slow, mount, mode):
    program, larder = learned(origin, slow, mount)
    larder.settings["prefetch.mode"] = mode
    expire_all(larder, slow)
    program.run(larder)
    assert guesses(larder) == 0


def test_a_replay_keeps_two_spellings_one_file(origin, oddfs, mount, cli):
    """Each name has a directory of its own, so that the replay looks it up without a listing."""
    folders = random.Random(1).sample(range(40), 40)
    start = [f"{folder}/plain" for folder in folders[:10]]
    rest = [f"{folder}/header" for folder in folders[10:]]
    for name in start + rest:
        put(origin / name, b"contents")
    larder = mount(oddfs("caseless"), backing_ttl="1h")
    for name in start + [name.upper() for name in rest]:
        reread(larder / name)
    larder.remount()
    cli("warm", larder.mountpoint)  # gives each entry the spelling of the backing mount
    larder.remount()
    larder.kill()
    larder.start()
    for name in start:
        reread(larder / name)
    wait_until(lambda: guesses(larder) >= 20, "the burst is replayed")
    wait_until_idle(larder)
    for name in rest:
        assert (larder / name.upper()).samefile(larder / name)
