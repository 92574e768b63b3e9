"""Fetching files before they are asked for, and not fetching those that will not be."""

import json
import os
import random
import subprocess
import time

import pytest

from rig.wait import wait_until
from support.cache import cached_among, wait_until_idle
from support.files import KIB, MIB, put, read_at, reread
from support.processes import User

SIZE = 64 * KIB


@pytest.fixture
def slow(sshfs):
    remote = sshfs()
    remote.link.shape(round_trip=0.002)
    return remote


def put_all(origin, names, size=SIZE):
    return {name: put(origin / name, size) for name in names}


def shuffled(count):
    return random.Random(1).sample([f"{number:03}" for number in range(count)], count)


def read_all(larder, files, names=None):
    for name in files if names is None else names:
        assert reread(larder / name) == files[name]


def wait_for_all(larder, names):
    wait_until(lambda: cached_among(larder, names) == list(names), "they have been prefetched")


def issued(larder):
    """Once the engine has heard of every access."""
    wait_until_idle(larder)
    os.getxattr(larder.mountpoint, "user.larder.mrc")
    return larder.stats()["prefetch_issued"]


def successors(larder, name):
    return json.loads(os.getxattr(larder / name, "user.larder.next"))


@pytest.mark.core
@pytest.mark.parametrize("reader", ["one thread", "a cat for each"])
def test_a_learned_order_is_fetched_ahead_after_a_remount(origin, slow, mount, reader):
    names = shuffled(60)
    files = put_all(origin, names)
    larder = mount(slow, cache_size=30 * SIZE, policy_name="lru", prefetch_mode="markov")

    def read(some):
        if reader == "one thread":
            read_all(larder, files, some)
        else:
            subprocess.run(["sh", "-c", 'for f; do cat "$f"; done', "sh", *some], check=True,
                           cwd=larder.mountpoint, stdout=subprocess.DEVNULL)

    read(names)
    assert issued(larder) == 0
    larder.remount()
    assert [file["path"] for file in successors(larder, names[0])][:3] == names[1:4]
    read(names[:8])
    wait_for_all(larder, names[8:11])
    read(names[8:])
    wait_until(lambda: larder.stats()["prefetch_used"] >= 40, "most prefetched files were used")


def test_parallel_readers_keep_their_own_sequences(origin, larder):
    names = shuffled(20)
    put_all(origin, names, 10)
    script = 'while read f; do read x <"$f"; echo; done'
    readers = [subprocess.Popen(["sh", "-c", script], cwd=larder.mountpoint, text=True,
                                stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(2)]
    for turn, name in enumerate(names * 3):
        print(name, file=readers[turn % 2].stdin, flush=True)
        readers[turn % 2].stdout.readline()
    for reader in readers:
        reader.communicate()
    for position in range(2, 18):
        assert successors(larder, names[position])[0]["path"] == names[position + 2]


def test_successors_follow_renames_and_are_text_for_the_owner_alone(origin, mount):
    files = put_all(origin, ["first", "directory/second"], 10)
    larder = mount(origin, "allow_other")
    read_all(larder, files, [*files] * 3)
    os.rename(larder / "directory/second", larder / "directory/odd\n\udcff")
    os.rename(larder / "directory", larder / "moved")
    larder.remount()
    likeliest = successors(larder, "first")[0]
    assert likeliest["path"] == r"moved/odd\x0a\xff" and 0.5 < likeliest["probability"] <= 1
    with pytest.raises(PermissionError):
        User(5001)(os.getxattr, larder / "first", "user.larder.next")


ORDERS = {
    "by name": [f"{number:03}" for number in range(40)],
    "by number": [f"file{number}.dat" for number in range(90, 130)],
    "through directories": [f"{a}/{b}/{c}" for a in "ab" for b in "abcd" for c in "vwxyz"],
    "files first": [f"{'d/' * depth}x{number}" for depth in range(8) for number in range(5)],
}


@pytest.mark.core
@pytest.mark.parametrize("order", ORDERS)
def test_a_first_pass_in_order_is_fetched_ahead(origin, slow, mount, order):
    names = ORDERS[order]
    files = put_all(origin, names)
    larder = mount(slow)
    if "/" in names[-1]:
        assert len(list(os.walk(larder.mountpoint))) > 1
    read_all(larder, files, names[:23])
    wait_for_all(larder, names[23:32])
    read_all(larder, files)
    wait_until_idle(larder)
    assert larder.stats()["fetched_bytes"] == len(names) * SIZE


def test_files_of_another_kind_are_passed_over(origin, slow, mount):
    pictures = put_all(origin, [f"{letter}.jpg" for letter in "abcdefghijklmnop"])
    labels = put_all(origin, [name.replace("jpg", "txt") for name in pictures])
    larder = mount(slow)
    os.listdir(larder.mountpoint)
    read_all(larder, pictures, [*pictures][:8])
    wait_for_all(larder, pictures)
    assert cached_among(larder, labels) == []


@pytest.mark.core
@pytest.mark.parametrize("fits", [True, False])
def test_a_shuffled_scan_is_fetched_ahead_if_it_fits(origin, slow, mount, fits):
    names = shuffled(150)
    files = put_all(origin, names, 16 * KIB)
    larder = mount(slow, cache_size="8M" if fits else "2M")
    read_all(larder, files, names[:60])
    if fits:
        wait_for_all(larder, names)
    else:
        assert issued(larder) < 20


def test_random_reads_set_off_no_shuffled_scan(origin, slow, mount):
    names = shuffled(400)
    files = put_all(origin, names, 4 * KIB)
    larder = mount(slow)
    read_all(larder, files, random.Random(2).choices(names, k=150))
    assert issued(larder) < 20


FOLDERS = [f"set/{a}/{b}/{c:02}" for a in "wxyz" for b in "abcde" for c in range(20)]


@pytest.mark.parametrize("walked", [True, False])
def test_a_shuffled_scan_of_a_tree_is_fetched_ahead(origin, slow, mount, walked):
    files = put_all(origin, FOLDERS, KIB)
    others = put_all(origin, [f"other/{name}" for name in shuffled(100)], KIB)
    larder = mount(slow)
    if walked:
        assert len(list(os.walk(larder.mountpoint))) > 20
    read_all(larder, files, random.Random(1).sample(FOLDERS, 100 if walked else 260))
    wait_for_all(larder, FOLDERS)
    assert cached_among(larder, others) == []


@pytest.mark.parametrize("reads", ["with repeats", "with favourite folders"])
def test_other_reads_of_a_tree_set_off_no_shuffled_scan(origin, slow, mount, reads):
    files = put_all(origin, FOLDERS, KIB)
    larder = mount(slow)
    assert len(list(os.walk(larder.mountpoint))) > 20
    rng = random.Random(2)
    favourites = [name for name in FOLDERS if name[6] in "ab" and name[-1] in "02468"]
    read_all(larder, files, rng.choices(FOLDERS, k=120) if reads == "with repeats"
             else rng.sample(favourites, len(favourites)))
    # Small neighbours may be fetched in the favourite folders, but nothing in the others.
    assert issued(larder) < (40 if reads == "with repeats" else len(favourites))
    if reads != "with repeats":
        assert cached_among(larder, [name for name in FOLDERS if name[6] not in "ab"]) == []


def test_peeks_and_stats_trigger_nothing(origin, slow, mount):
    names = [*put_all(origin, ORDERS["by name"][:16], 2 * MIB)]
    larder = mount(slow, cache_size="1G")
    for _ in range(3):
        for name in names:
            (larder / name).stat()
            read_at(larder / name, 0, 4 * KIB)
    assert issued(larder) == 0
    assert cached_among(larder, names) == []


@pytest.mark.parametrize("mode", ["off", "markov"])
def test_other_modes_look_for_no_order(origin, slow, mount, mode):
    files = put_all(origin, ORDERS["by name"])
    larder = mount(slow, prefetch_mode=mode)
    read_all(larder, files)
    assert issued(larder) == 0


@pytest.mark.core
def test_a_guess_at_a_file_that_has_changed_serves_no_old_byte(origin, remote, mount):
    remote.link.shape(round_trip=0.002)
    files = put_all(origin, ORDERS["by name"])
    larder = mount(remote, backing_ttl="forever")
    os.listdir(larder.mountpoint)
    files |= put_all(origin, [*files][10:30], SIZE + 1)
    (origin / "030").unlink()
    del files["030"]
    read_all(larder, files)
    assert larder.stats()["prefetch_used"] > 0


def test_a_reader_that_follows_a_writer_gets_each_file_whole(origin, backing, mount):
    """Each next file is there, but unfinished, while prefetching looks ahead."""
    larder = mount(backing)
    put(origin / "0", b"whole")
    for number in range(8):
        (origin / str(number + 1)).write_bytes(b"who")
        assert (larder / str(number)).read_bytes() == b"whole"
        wait_until_idle(larder)
        time.sleep(0.05)  # room for a listing ahead; the test holds without it
        (origin / str(number + 1)).write_bytes(b"whole")
