"""`larder advise`."""

import json
import random

import pytest

from rig.wait import wait_until
from support.files import KIB, MIB, put

pytestmark = pytest.mark.memory

SIZE = 16 * KIB


@pytest.fixture
def advise(cli, tmp_path):
    """On a trace of files of 16 KiB, with a cache of 64 that uses all its room."""
    def run(keys, *options):
        trace = tmp_path / "trace.csv"
        trace.write_text("key,size\n" + "".join(f"{key},{SIZE}\n" for key in keys))
        output = cli("advise", "--trace", trace, "--size=1M", "--set=cache.high_watermark=100%",
                     "--set=cache.low_watermark=100%", *options).stdout
        return json.loads(output) if "--json" in options else output
    return run


def uniform(files, count, seed=1):
    return random.Random(seed).choices(range(files), k=count)


def test_uniform_reads_hit_in_proportion_to_the_size(advise):
    advice = advise(uniform(200, 20_000), "--json", "--hit-ratio=0.8", "--latency=5ms")
    assert [advice[name]["hit_ratio"] for name in ("half", "now", "twice", "four_times")] == \
        pytest.approx([0.16, 0.32, 0.64, 1], abs=0.02)
    assert advice["for_hit_ratio"]["size_bytes"] == pytest.approx(160 * SIZE, rel=0.05)
    assert advice["for_latency"]["size_bytes"] == pytest.approx(102 * SIZE, rel=0.07)
    assert advice["enough"]["size_bytes"] == pytest.approx(200 * SIZE, rel=0.05)
    assert not advice["should_switch"]


def test_a_loop_under_lru(advise):
    loop = list(range(100)) * 4
    advice = advise(loop, "--json", "--set=policy.name=lru")
    assert (advice["now"]["hit_ratio"], advice["twice"]["hit_ratio"]) == (0, 1)
    assert advice["twice"]["rerun_hit_ratio"] == 1 - 36 / 400

    text = advise(loop, "--set=policy.name=lru", "--hit-ratio=90%")
    assert "For 90% hits, set cache.size to 1.6 MiB" in text
    assert f"set policy.name to {advice['best_policy']}." in text


def test_new_files_miss_at_any_size(advise):
    keys = [key for number in range(1000) for key in (number, "hot")]
    text = advise(keys, "--hit-ratio=90%", "--latency=1ms")
    assert "No size reaches 90% hits: with room for everything, 50.0% hit." in text
    assert "No size reaches 1.0 ms" in text and "the cache is large enough" in text


@pytest.mark.parametrize("option", ["--hit-ratio=1.5%%", "--hit-ratio=101", "--hit-ratio=0",
                                    "--latency=soon", "--latency=0", "--size=1G", "--trace"])
def test_a_wrong_call(cli, tmp_path, option):
    assert "Usage" in cli("advise", option, tmp_path, status=2).stderr


def test_too_little_history(cli, larder, origin):
    assert "too little history" in cli("advise", larder.mountpoint).stdout
    put(origin / "file", 1)
    for _ in range(5):
        larder.fetch("file")
    advice = json.loads(cli("advise", "--json", larder.mountpoint).stdout)
    assert (advice["enough_history"], advice["requests"]) == (False, 5)


def test_a_trace_in_place_of_a_mount(cli, tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("key,size\na,1\n")
    for options in [], ["--size", "1M"]:
        assert "of 1 open, " in cli("advise", *options, trace).stdout
    assert "of 1 open, " in cli("advise", "--trace", "--size", "1M", trace).stdout


def test_a_mount_that_is_resized_as_advised(cli, mount, origin, tmp_path):
    def work():
        before = larder.stats()["hits"]
        for number in numbers:
            (larder / str(number)).read_bytes()
        return (larder.stats()["hits"] - before) / len(numbers)

    def set_size(size):
        larder.config.write_text(f"[cache]\nsize = {size}\n[partition odd]\nmatch = *[13579]\n")

    numbers = uniform(200, 3000)
    for number in range(200):
        put(origin / str(number), SIZE - 100)
    larder = mount(start=False, prefetch_mode="off", policy_name="lru")
    larder.config = tmp_path / "larder.conf"
    set_size(MIB)
    larder.start()
    work()
    larder.remount()

    advice = json.loads(cli("advise", "--json", "--hit-ratio=70%", larder.mountpoint).stdout)
    assert (advice["requests"], advice["policy"], advice["now"]["size_bytes"]) == (3000, "lru", MIB)
    set_size(advice["for_hit_ratio"]["size_bytes"])
    cli("reload", larder.mountpoint)
    assert work() == pytest.approx(advice["for_hit_ratio"]["rerun_hit_ratio"], abs=0.03)


@pytest.mark.core
def test_the_rerun_counts_on_prefetching_as_far_as_it_was_seen(cli, mount, remote, origin):
    def work():
        for name in names:
            larder.fetch(name)

    names = [str(number) for number in random.Random(1).sample(range(1000), 60)]
    for name in names:
        put(origin / name, SIZE)
    larder = mount(remote, cache_size=40 * SIZE, policy_name="lru", prefetch_mode="markov")
    remote.link.shape(0.002, 100e6)
    for _ in range(3):
        work()
    wait_until(lambda: work() or larder.stats()["hits"] > 60, "prefetching has brought hits")
    advice = json.loads(cli("advise", "--json", larder.mountpoint).stdout)
    assert advice["now"]["hit_ratio"] == 0
    assert advice["now"]["rerun_hit_ratio"] == pytest.approx(advice["prefetched"], abs=1e-5)
    assert advice["prefetched"] > 0


def test_the_rerun_counts_on_the_order_that_the_chain_has_learned(cli, mount, remote, origin):
    """No step of the history was known in advance, but in a rerun most of them are."""
    names = [str(number) for number in range(60)]
    for name in names:
        put(origin / name, SIZE)
    larder = mount(remote, cache_size=16 * SIZE, policy_name="lru", prefetch_mode="markov")
    remote.link.shape(0.002, 100e6)
    for stride in 7, 11, 13:
        for step in range(60):
            larder.fetch(names[step * stride % 60])
    advice = json.loads(cli("advise", "--json", larder.mountpoint).stdout)
    assert advice["now"]["rerun_hit_ratio"] > advice["now"]["hit_ratio"] + 0.1
