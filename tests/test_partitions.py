"""[partition NAME]: in the config, in the simulator and in a mount."""

import csv
import json

import pytest

from rig.wait import wait_until
from support.cache import cached_among, wait_for_stat
from support.files import KIB, MIB, put
from support.processes import User

pytestmark = pytest.mark.core

EXAMPLE = """
[Partition  Photos]   # shown as typed
match = /photos, *.{jpg,png}
min_size = 1.5 GiB
target_hit_ratio = 0.9

[partition backup]
uid = root, 5001
max_size = 10%
target_latency = 2.5ms
"""


@pytest.fixture
def config(tmp_path):
    def write(text):
        path = tmp_path / "larder.conf"
        path.write_text(text)
        return path
    return write


def test_the_config_prints_partitions_as_it_reads_them(cli, config):
    printed = cli("config", "-c", config(EXAMPLE), "--set", "partition.photos.max_size=2G").stdout
    assert printed[printed.index("[partition"):].split("\n\n") == [
        '[partition Photos]\nmatch = "/photos, *.{jpg,png}"\nuid = \nmin_size = 1536M\n'
        "max_size = 2G\ntarget_hit_ratio = 90%\ntarget_latency = none",
        "[partition backup]\nmatch = \nuid = 0, 5001\nmin_size = 0\n"
        "max_size = 10%\ntarget_hit_ratio = none\ntarget_latency = 2500us\n"]
    assert cli("config", "-c", config(printed)).stdout == printed


@pytest.mark.parametrize("text, advice", [
    ("[partition]", ":1: a partition needs a name"),
    ("[partition my photos]", ":1: a partition needs a name"),
    ("[partiton a]", "did you mean [partition NAME]"),
    ("[partition a]\nmach = *", ":2: a partition has no setting 'mach'; did you mean 'match'"),
    ("[partition a]\nmatch = *.{a,b", "is closed"),
    ("[partition a]\nuid = no-such-user", "known users"),
    ("[partition a]\nuid = 0\ntarget_hit_ratio = 120%", "out of range"),
    ("[partition a]\nmin_size = 1G", "give it a match or a uid"),
    ("[partition a]\nuid = 0\nmin_size = 2G\nmax_size = 1G", "min_size above its max_size"),
    ("[cache]\nsize = 3G\n[partition a]\nuid = 0\nmin_size = 2G\n"
     "[partition default]\nmin_size = 50%", "more than cache.size"),
    ("".join(f"[partition p{n}]\nuid = {n}\n" for n in range(33)), "more than 32"),
], ids=lambda value: value[-30:])
def test_a_bad_partition_is_refused(cli, config, text, advice):
    assert advice in cli("config", "-c", config(text), status=2).stderr


def test_the_simulator_sorts_by_name_path_and_uid(cli, config, tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("path,size,uid,partition\n" "photos/a,1,5001,\n" "x/b.png,1,,gone\n"
                     "photos/a,1,7,\n" "c,1,5001,\n" "d,1,7,BACKUP\n" "e,1,7,\n")
    [result] = json.loads(cli("sim", trace, "-c", config(EXAMPLE), "--size=1G", "--json").stdout)
    assert {name: (row["requests"], row["misses"], row["cached_bytes"])
            for name, row in result["partitions"].items()} == {
        "Photos": (3, 2, 2), "backup": (2, 2, 2), "default": (1, 1, 1)}
    assert "0.6667  in Photos" in cli("sim", trace, "-c", config(EXAMPLE), "--size=1G").stdout

    trace.write_text("path,size,uid\na,1,0\nb,1,alice\n")
    assert "line 3: the uid 'alice'" in cli("sim", trace, "-c", config(EXAMPLE), status=1).stderr
    assert "partitions" not in cli("sim", trace, "--json").stdout


SIZE = 16 * KIB
WORK = [f"work/{number}" for number in range(40)]
SCAN = [f"scan/{number}" for number in range(200)]
BY_PATH = "[partition work]\nmatch = work/**\n"


@pytest.fixture
def start(mount, origin, config):
    """A cache with room for 64 files, under a policy that a scan would flush."""
    for name in WORK + SCAN:
        put(origin / name, SIZE)

    def run(text, *options):
        larder = mount(origin, *options, start=False, cache_size=MIB, policy_name="lru",
                       prefetch_mode="off")
        larder.config = config(text)
        return larder.start()
    return run


def read(larder, names):
    for name in names:
        (larder / name).read_bytes()


def wait_for_files(larder, **counts):
    wait_for_stat(larder, "partitions", lambda partitions: all(
        partitions[name]["cached_files"] == count for name, count in counts.items()))


@pytest.mark.parametrize("text, kept", [(BY_PATH, WORK), ("", [])], ids=["divided", "undivided"])
def test_a_working_set_outlasts_a_scan(start, text, kept):
    larder = start(text)
    read(larder, WORK * 2 + SCAN)
    assert cached_among(larder, WORK) == kept


def test_prefetching_for_a_scan_pushes_nothing_out(mount, remote, origin, config):
    for name in WORK + SCAN:
        put(origin / name, SIZE)
    larder = mount(remote, start=False, cache_size=MIB)
    larder.config = config(BY_PATH)
    larder.start()
    remote.link.shape(0.002, 100e6)
    read(larder, WORK * 3)
    issued = larder.stats()["prefetch_issued"]
    read(larder, sorted(SCAN))
    assert larder.stats()["prefetch_issued"] > issued
    assert cached_among(larder, WORK) == WORK


def test_the_stats_show_each_partition(start, cli):
    larder = start(BY_PATH)
    for name in WORK * 3 + SCAN[:5]:
        larder.fetch(name)
    wait_for_files(larder, work=40, default=5)
    work, default = larder.stats()["partitions"].values()
    assert (work["hits"], work["misses"], work["cached_bytes"]) == (80, 40, 40 * SIZE)
    assert (default["hits"], default["misses"], default["evictions"]) == (0, 5, 0)
    assert 40 * SIZE <= work["share_bytes"] <= MIB - default["share_bytes"]
    assert "work: 640.0 KiB" in cli("stats", larder.mountpoint).stdout
    rows = csv.DictReader(cli("trace", larder.mountpoint).stdout.splitlines())
    assert [row["partition"] for row in rows] == ["work"] * 120 + [""] * 5


def test_a_users_scan_takes_nobodys_files_along(start):
    backup = User(5001)
    larder = start(f"[partition backup]\nuid = {backup.uid}\n", "allow_other")
    read(larder, WORK * 2)
    backup(read, larder, WORK + SCAN)
    assert cached_among(larder, WORK) == WORK
    assert larder.stats()["partitions"]["backup"]["misses"] == len(SCAN)


def test_max_size_holds_for_reads_and_writes(start, origin):
    larder = start(BY_PATH + "max_size = 160K\n")
    read(larder, WORK)
    for number in range(20):
        (larder / f"work/new{number}").write_bytes(bytes(SIZE))
    wait_for_stat(larder, "cached_bytes", lambda size: 0 < size <= 160 * KIB)

    contents = put(origin / "work/large", 200 * KIB)
    assert (larder / "work/large").read_bytes() == contents
    assert larder.state("work/large") == "absent"


def test_members_outlast_a_remount(start):
    larder = start(BY_PATH)
    read(larder, WORK * 2)
    larder.remount()
    read(larder, SCAN)
    assert cached_among(larder, WORK) == WORK
    wait_for_files(larder, work=40)


def test_warmed_files_join_their_partition(start, cli):
    larder = start(BY_PATH + "min_size = 700K\n")
    cli("warm", larder / "work")
    wait_for_files(larder, work=40)
    read(larder, SCAN)
    assert cached_among(larder, WORK) == WORK


def test_a_renamed_file_moves_at_its_next_open(start):
    larder = start(BY_PATH)
    read(larder, WORK[:3])
    (larder / "work").rename(larder / "done")
    read(larder, ["done/0"])
    wait_for_files(larder, work=2, default=1)


def test_partitions_come_and_go_with_a_reload(start, cli, config):
    larder = start("")
    read(larder, WORK + SCAN[:5])
    config("[partition scan]\nmatch = scan\n" + BY_PATH)
    cli("reload", larder.mountpoint)
    read(larder, WORK + SCAN[:5])
    wait_for_files(larder, scan=5, work=40, default=0)

    config(BY_PATH)
    cli("reload", larder.mountpoint)
    wait_for_files(larder, work=40, default=5)
    assert larder.stats()["partitions"]["work"]["hits"] == 40

    config("")
    cli("reload", larder.mountpoint)
    assert "partitions" not in larder.stats()
    read(larder, SCAN)
    wait_until(lambda: not cached_among(larder, WORK), "the files can still be evicted")


def test_a_script_orders_the_victims_within_a_partition(cli, config, tmp_path):
    """The script would rather evict the work's files, which are the smallest of all."""
    script, trace = tmp_path / "policy.lua", tmp_path / "trace.csv"
    script.write_text("function value(file) return file.size end")
    work = [f"work/{number},10\n" for number in range(40)]
    scan = ["scan/large,200\n"] + [f"scan/{number},20\n" for number in range(200)]
    trace.write_text("key,size\n" + "".join(work * 2 + scan + work + scan[:1]))
    [result] = json.loads(cli("sim", trace, "-c", config(BY_PATH), "--size=1000", "--policy=lru",
                              f"--set=policy.script={script}", "--json").stdout)
    assert [row["misses"] for row in result["partitions"].values()] == [40, len(scan)]
