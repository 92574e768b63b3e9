"""`larder sim` and `larder mrc`, against policies written out the slow and obvious way."""

import json
import random
from dataclasses import dataclass

import pytest

pytestmark = pytest.mark.memory

FULL = ["--set", "cache.high_watermark=100%", "--set", "cache.low_watermark=100%"]


def generate(count, keys, seed=1):
    draw = random.Random(seed)
    sizes = [int(draw.lognormvariate(7, 1.5)) + 1 for _ in range(keys)]
    return [(key, sizes[key]) for key in (int(keys * draw.random() ** 3) for _ in range(count))]


REQUESTS = generate(3000, 300)
UNIQUE_BYTES = sum(dict(REQUESTS).values())
ALL_BYTES = sum(size for _, size in REQUESTS)


@dataclass
class File:
    size: int
    admitted: int
    count: int = 0
    last: int = 0
    last_bytes: int = 0
    inflation: float = 0


# Given a file and the clocks of requests and bytes. The lowest goes, and of equals the stalest.
RANKS = {
    "fifo": lambda file, now, now_bytes: file.admitted,
    "lru": lambda file, now, now_bytes: file.last,
    "lfu": lambda file, now, now_bytes: file.count,
    "ms": lambda file, now, now_bytes: -file.size,
    "gdsf": lambda file, now, now_bytes: file.inflation + file.count / file.size,
    "lvct": lambda file, now, now_bytes: -file.size * (now_bytes - file.last_bytes),
    "ilvct": lambda file, now, now_bytes: (
        -file.size * (now_bytes - file.last_bytes) * (now - file.last)),
}


def missed_sizes(policy, capacity):
    cached, missed, now_bytes, inflation = {}, [], 0, 0
    for now, (key, size) in enumerate(REQUESTS):
        now_bytes += size
        if key not in cached:
            missed.append(size)
            if size > capacity:
                continue
            while size + sum(file.size for file in cached.values()) > capacity:
                inflation, _, victim = min((RANKS[policy](file, now, now_bytes), file.last, name)
                                           for name, file in cached.items())
                del cached[victim]
            cached[key] = File(size, now)
        file = cached[key]
        file.count += 1
        file.last, file.last_bytes, file.inflation = now, now_bytes, inflation
    return missed


@pytest.fixture
def write(tmp_path):
    def to_file(requests):
        path = tmp_path / "trace.csv"
        path.write_text("key,size\n" + "".join(f"{key},{size}\n" for key, size in requests))
        return path
    return to_file


@pytest.fixture
def sim(cli, write):
    def run(policy, size, *options, requests=REQUESTS):
        return json.loads(cli("sim", write(requests), "--json", "--policy", policy, "--size", size,
                              *FULL, *options).stdout)
    return run


@pytest.fixture
def mrc(cli, write):
    return lambda *options, requests=REQUESTS: json.loads(
        cli("mrc", write(requests), "--json", *options).stdout)


@pytest.mark.parametrize("policy", RANKS)
def test_exact_miss_counts(sim, policy):
    for percent, result in zip([1, 5, 29], sim(policy, "1%,5%,29%"), strict=True):
        missed = missed_sizes(policy, UNIQUE_BYTES * percent // 100)
        assert result["size_bytes"] == UNIQUE_BYTES * percent // 100
        assert (result["misses"], result["fetched_bytes"]) == (len(missed), sum(missed))


def test_the_ratios_follow_from_the_counts(sim):
    lru, fifo = sim("lru,fifo", "10%")
    hits, hit_bytes = len(REQUESTS) - lru["misses"], ALL_BYTES - lru["fetched_bytes"]
    assert lru["miss_ratio"] == pytest.approx(lru["misses"] / len(REQUESTS))
    assert lru["byte_miss_ratio"] == pytest.approx(lru["fetched_bytes"] / ALL_BYTES)
    assert lru["repeat_hit_ratio"] == pytest.approx(hits / (len(REQUESTS) - len(dict(REQUESTS))))
    assert lru["repeat_byte_hit_ratio"] == pytest.approx(hit_bytes / (ALL_BYTES - UNIQUE_BYTES))
    assert lru["gain_over_fifo"] == pytest.approx(hits / (len(REQUESTS) - fifo["misses"]) - 1)


def test_every_policy_keeps_within_the_size_and_uses_it(sim):
    for result in sim("all", "20%,100%"):
        assert result["mean_cached_bytes"] <= result["peak_cached_bytes"] <= result["size_bytes"]
        assert result["peak_cached_bytes"] > 0.95 * result["size_bytes"]
        assert (result["repeat_hit_ratio"] == 1) == (result["size_bytes"] == UNIQUE_BYTES)


def test_belady_is_a_bound_where_sizes_are_equal(sim):
    textbook = [(key, 1) for key in "70120304230321201701"]
    assert sim("belady", "3", requests=textbook)[0]["misses"] == 9
    results = sim("all", "10%", requests=[(key, 1) for key, _ in REQUESTS])
    assert min(results, key=lambda result: result["misses"])["policy"] == "belady"


def test_auto_serves_its_goal(sim):
    [files], [by_bytes] = (sim("auto", "10%", "--set", f"policy.goal={goal}")
                           for goal in ("files", "bytes"))
    assert files["misses"] < by_bytes["misses"]
    assert files["fetched_bytes"] > by_bytes["fetched_bytes"]


def test_watermarks_count(sim):
    [result] = sim("lru", "20%", "--set", "cache.low_watermark=40%",
                   "--set", "cache.high_watermark=80%")
    assert 0.7 < result["peak_cached_bytes"] / result["size_bytes"] <= 0.8
    assert 0.5 < result["mean_cached_bytes"] / result["size_bytes"] < 0.7


def test_the_chain_runs_only_when_asked(sim, tmp_path):
    replay = [(key, 65536) for key in random.Random(1).sample(range(300), 300)] * 4
    config = tmp_path / "larder.conf"
    config.write_text("[prefetch]\nmode = markov\n")
    [off], [on] = sim("lru", "33%", requests=replay), sim("lru", "33%", "-c", config,
                                                          requests=replay)
    assert (off["misses"], off["prefetch_issued"]) == (1200, 0)
    assert on["misses"] == 301 and on["prefetch_used"] == 899
    assert on["fetched_bytes"] == 65536 * (on["misses"] + on["prefetch_issued"])
    assert on["peak_cached_bytes"] <= on["size_bytes"]


@pytest.mark.parametrize("columns", ["key,size,Reader,unused", "key,size,group,reader"])
def test_readers_and_groups_are_followed_apart(cli, tmp_path, columns):
    """Four sequences, interleaved at random. The last column is new on every line."""
    draw, positions, lines = random.Random(1), [0] * 4, []
    for number in range(4000):
        who = draw.randrange(4)
        positions[who] += 1
        lines.append(f"{who}/{positions[who] % 100},4096,job {who},{number}\n")

    def misses(header):
        (tmp_path / "trace").write_text(f"{header}\n" + "".join(lines))
        return json.loads(cli("sim", tmp_path / "trace", "--json", "--policy", "lru", "--size",
                              "33%", "--set", "prefetch.mode=auto").stdout)[0]["misses"]
    assert misses(columns) < 420 and misses("key,size,a,b") > 2000


def test_the_table_shows_auto_at_three_sizes_by_default(cli, write):
    result = cli("sim", write(REQUESTS), "-c", "/dev/null")
    assert [line.split()[0] for line in result.stdout.splitlines()[2:]] == ["policy"] + 3 * ["auto"]
    assert result.stderr == ""


@pytest.mark.parametrize("options, cause", [
    (["--policy", "lru,acr"], "did you mean 'arc'"),
    (["--size", "big"], "'big' is not a cache size"),
    (["--size", "0"], "'0' is not a cache size"),
])
def test_a_wrong_call(cli, write, options, cause):
    assert cause in cli("sim", write(REQUESTS), *options, status=2).stderr


@pytest.mark.parametrize("policy", ["lru", "arc"])
def test_an_exact_curve_is_the_simulator_at_each_size(mrc, sim, policy):
    curve = mrc("--exact", "--policy", policy)
    sizes = [point["size_bytes"] for point in curve["points"]]
    assert curve["requests"] == len(REQUESTS) and sizes[-1] == UNIQUE_BYTES
    assert all(0 < high - low <= UNIQUE_BYTES / 50 for low, high in zip([0] + sizes, sizes))
    for point, result in zip(curve["points"], sim(policy, ",".join(map(str, sizes))), strict=True):
        assert point == pytest.approx({field: result[field] for field in point})


def test_a_scaled_down_curve_is_close(mrc, sim):
    requests = [(key, 4096) for key, _ in generate(200_000, 100_000)]
    points = mrc("--policy", "arc", requests=requests)["points"][20::20]
    sizes = ",".join(str(point["size_bytes"]) for point in points)
    for point, result in zip(points, sim("arc", sizes, requests=requests), strict=True):
        assert point["miss_ratio"] == pytest.approx(result["miss_ratio"], abs=0.01)
