"""The policies, the simulator and the miss-ratio curves. None of these rows needs a mount."""

import array
import bisect
import contextlib
import csv
import functools
import json
import random
import re
import statistics
import subprocess
import time
from pathlib import Path
from typing import Any, Callable, ContextManager, Iterable, Iterator, Mapping, Sequence

from rig.build import LARDER

from .row import Medians, Row, Sample, Target, Trials, ratio

FIXED_POLICIES = ("lrfu lirs loop lvct ilvct arc gdsf s3fifo sieve lfu lru lcmp fifo ms fan"
                  .split())
SIZES = "1%,5%,20%"
WATERMARKS = ["--set", "cache.high_watermark=100%", "--set", "cache.low_watermark=100%"]
# What each goal is judged by: the unit, and its field in the simulator's JSON.
GOALS = {"files": ("misses", "miss_ratio"), "bytes": ("byte misses", "byte_miss_ratio")}

Prepare = Callable[[Path], ContextManager[Trials]]


def larder(*arguments: str | Path) -> Any:
    return json.loads(subprocess.check_output([LARDER, *arguments, "--json"]))


def simulate(trace: Path, policy: str, sizes: str, *settings: str) -> list[dict[str, Any]]:
    options = [word for setting in settings for word in ("--set", setting)]
    return list(larder("sim", trace, "--policy", policy, "--size", sizes, *WATERMARKS, *options))


def write_trace(path: Path, keys: Iterable[int]) -> Path:
    """As oracleGeneral, with files of 4 to 64 KiB. A record is six 32-bit words."""
    ids = array.array("I", keys)
    words = array.array("I", [0]) * (6 * len(ids))
    words[1::6] = ids
    words[3::6] = array.array("I", (4096 * (1 + key % 16) for key in ids))
    path.write_bytes(words)
    return path


def each(measure: Callable[[str], Sample], names: Iterable[str]) -> Trials:
    return {name: functools.partial(measure, name) for name in names}


# Generated traces

SPEED_REQUESTS = 5_000_000
SHARDS_KEYS = 10_000_000


@contextlib.contextmanager
def speed(scratch: Path) -> Iterator[Trials]:
    """Times the whole command, which also reads the trace and replays FIFO beside it."""
    draw = random.Random(1).random
    trace = write_trace(scratch / "trace", (int(1e6 ** draw()) for _ in range(SPEED_REQUESTS)))

    def measure(policy: str) -> Sample:
        start = time.monotonic()
        simulate(trace, policy, "5%")
        return {"million requests/s": SPEED_REQUESTS / (time.monotonic() - start) / 1e6}
    yield each(measure, ["lru", "auto"])


def anonymous_memory(requests: bytes, options: Sequence[str]) -> int:
    """Of `larder mrc`, when it has taken in the requests and is waiting for more."""
    with subprocess.Popen([LARDER, "mrc", "-", *options], stdin=subprocess.PIPE,
                          stdout=subprocess.DEVNULL) as process:
        assert process.stdin
        process.stdin.write(requests)
        status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", status)[0])


@contextlib.contextmanager
def shards_speed(scratch: Path) -> Iterator[Trials]:
    """Each key twice, the second time in another order."""
    keys = (i if i < SHARDS_KEYS else i * 7654321 % SHARDS_KEYS for i in range(2 * SHARDS_KEYS))
    trace = write_trace(scratch / "trace", keys)
    blank_lines = b"0 0 1" + b"\n" * 1_000_000

    def measure(name: str) -> Sample:
        options = ["--exact"] if name == "exact" else []
        start = time.monotonic()
        larder("mrc", trace, *options)
        seconds = time.monotonic() - start
        memory = anonymous_memory(trace.read_bytes(), options) - anonymous_memory(blank_lines, [])
        return {"ns an access": seconds / (2 * SHARDS_KEYS) * 1e9, "MB": memory / 1e6}
    yield each(measure, ["shards", "exact"])


@contextlib.contextmanager
def passes(scratch: Path) -> Iterator[Trials]:
    files, sample = range(4000), random.Random(1).sample
    traces = {
        "hits in loops": write_trace(scratch / "loops", list(files) * 20),
        "hits in epochs": write_trace(
            scratch / "epochs", (key for _ in range(20) for key in sample(files, len(files)))),
    }

    def measure(policy: str) -> Sample:
        return {unit: 1 - simulate(trace, policy, "50%", "policy.goal=bytes")[0]["byte_miss_ratio"]
                for unit, trace in traces.items()}
    yield each(measure, ["auto", "arc", "lru"])


def value(contender: str, unit: str) -> Callable[[Medians], float]:
    return lambda medians: medians[contender][unit]


ROWS = [
    Row("sim-speed", "5 million requests, Zipf over a million keys", speed,
        [Target("million requests/s under lru", value("lru", "million requests/s"), at_least=5),
         Target("× lru's time under auto", ratio("million requests/s", "lru", "auto"),
                at_most=10)]),
    Row("sim-passes", "20 loops, and 20 shuffled epochs, over twice the cache", passes,
        [Target(unit, value("auto", unit), at_least=0.38)
         for unit in ("hits in loops", "hits in epochs")], repeats=1),
    Row("mrc-speed", "LRU's curve of 10 million keys", shards_speed,
        [Target("ns an access", value("shards", "ns an access"), at_most=60),
         Target("× the speed of exact", ratio("ns an access", "exact", "shards"), at_least=20),
         Target("MB", value("shards", "MB"), at_most=1)], repeats=3),
]


# Real traces

def traces_in(directory: Path) -> list[Path]:
    traces = sorted(directory.glob("*.csv*"))
    if not traces:
        raise SystemExit(f"{directory} holds no traces, named *.csv or *.csv.xz")
    return traces


def on_traces(directory: Path, measure: Callable[[Path, str], Sample],
              names: Iterable[str]) -> Prepare:
    trials = each(functools.partial(measure, directory), names)
    return lambda scratch: contextlib.nullcontext(trials)


def mean_misses(directory: Path, policy: str) -> Sample:
    return {
        unit: statistics.mean(result[field] for trace in traces_in(directory)
                              for result in simulate(trace, policy, SIZES, f"policy.goal={goal}"))
        for goal, (unit, field) in GOALS.items()
    }


def against_best(unit: str) -> Target:
    return Target(f"× the {unit} of the best fixed policy", at_most=1, value=lambda medians: (
        medians["auto"][unit] / min(medians[name][unit] for name in FIXED_POLICIES)))


def with_prefetching(directory: Path, name: str) -> Sample:
    """`name` is a prefetch.mode for auto, or belady. Bytes are compared case by case."""
    def results(policy: str, mode: str) -> list[dict[str, Any]]:
        return [result for trace in traces_in(directory) for result
                in simulate(trace, policy, SIZES, "policy.goal=files", f"prefetch.mode={mode}")]
    own = results("belady", "off") if name == "belady" else results("auto", name)
    return {
        "misses": statistics.mean(result["miss_ratio"] for result in own),
        "× the bytes of off": statistics.mean(result["fetched_bytes"] / off["fetched_bytes"]
                                              for result, off in zip(own, results("auto", "off"))),
    }


def disagreements(directory: Path, policy: str) -> Sample:
    """With reference.tsv: trace, cache_bytes, policy, miss_ratio and byte_miss_ratio."""
    with open(directory / "reference.tsv", newline="") as file:
        cases = [case for case in csv.DictReader(file, delimiter="\t")
                 if case["policy"].lower() == policy]
    paths = {trace.name.split(".")[0]: trace for trace in traces_in(directory)}
    differing = 0
    for case in cases:
        [result] = simulate(paths[case["trace"]], policy, case["cache_bytes"])
        differing += any(f"{result[field]:.4f}" != case[field] for _, field in GOALS.values())
    return {"cases": len(cases), "differ": differing}


def gap_to_lru(directory: Path, policy: str) -> Sample:
    gaps = [100 * abs(own["miss_ratio"] - lru["miss_ratio"]) for trace in traces_in(directory)
            for own, lru in zip(simulate(trace, policy, SIZES), simulate(trace, "lru", SIZES))]
    return {"cases": len(gaps), "points at worst": max(gaps)}


def height(points: Sequence[Mapping[str, float]], size: float, field: str) -> float:
    """Of a curve that runs straight from point to point."""
    index = bisect.bisect_left([point["size_bytes"] for point in points], size)
    if index in (0, len(points)):
        return points[min(index, len(points) - 1)][field]
    left, right = points[index - 1], points[index]
    along = (size - left["size_bytes"]) / (right["size_bytes"] - left["size_bytes"])
    return left[field] + along * (right[field] - left[field])


def curve_error(trace: Path, policy: str) -> float:
    """The mean absolute error over a hundred evenly spaced sizes."""
    exact = larder("mrc", trace, "--policy", policy, "--exact")["points"]
    sampled = larder("mrc", trace, "--policy", policy)["points"]
    sizes = [exact[-1]["size_bytes"] * step / 100 for step in range(1, 101)]
    return statistics.mean(abs(height(exact, size, "miss_ratio")
                               - height(sampled, size, "miss_ratio")) for size in sizes)


def curve_errors(directory: Path, policy: str) -> Sample:
    errors = [curve_error(trace, policy) for trace in traces_in(directory)]
    return {"median": statistics.median(errors), "worst": max(errors)}


def trace_rows(directory: Path) -> list[Row]:
    exact_policies = ["fifo", "lru", "lfu"]
    return [
        Row("traces-policies", f"mean miss ratios at {SIZES} of each trace",
            on_traces(directory, mean_misses, ["auto", *FIXED_POLICIES, "belady"]),
            [against_best("misses"), against_best("byte misses"),
             Target("× arc's misses under lvct", ratio("misses", "lvct", "arc"), at_most=1),
             Target("× lru's byte misses under arc", ratio("byte misses", "arc", "lru"),
                    at_most=1)], repeats=1),
        Row("traces-lcmp", "how far lcmp's hit ratio is from lru's",
            on_traces(directory, gap_to_lru, ["lcmp"]),
            [Target("points", value("lcmp", "points at worst"), at_most=2)], repeats=1),
        Row("traces-chain", "the same under auto, with and without the Markov chain",
            on_traces(directory, with_prefetching, ["markov", "off", "belady"]),
            [Target("× belady's misses", ratio("misses", "markov", "belady"), at_most=1),
             Target("× the bytes of off", value("markov", "× the bytes of off"), at_most=1.1)],
            repeats=1),
        Row("traces-reference", "libCacheSim's figures in reference.tsv, to four decimals",
            on_traces(directory, disagreements, exact_policies),
            [Target(f"cases differ under {policy}", value(policy, "differ"), at_most=0)
             for policy in exact_policies], repeats=1),
        Row("traces-curves", "the error of sampled curves against exact ones",
            on_traces(directory, curve_errors, ["lru", "arc"]),
            [Target("on lru's median trace", value("lru", "median"), at_most=0.0027),
             Target("on lru's worst", value("lru", "worst"), at_most=0.017),
             Target("on arc's worst", value("arc", "worst"), at_most=0.01)], repeats=1),
    ]
