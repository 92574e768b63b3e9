"""Partitions: beside a scanner, and on mixes of real traces."""

import contextlib
import csv
import functools
import heapq
import itertools
import lzma
import random
import statistics
from pathlib import Path
from typing import Any, Iterable, Iterator, Sequence

from .row import Medians, Row, Sample, Target, Trials
from .simulator import SIZES, each, larder, simulate, traces_in, value

Request = tuple[str, int]


def write_csv(path: Path, requests: Iterable[Request]) -> Path:
    with open(path, "w") as file:
        file.write("key,size\n")
        file.writelines(f"{key},{size}\n" for key, size in requests)
    return path


def interleave(streams: Sequence[Sequence[Request]]) -> list[Request]:
    """So that all start and end together."""
    def timed(stream: Sequence[Request]) -> Iterator[tuple[float, Request]]:
        return ((index / len(stream), request) for index, request in enumerate(stream))
    return [request for _, request in heapq.merge(*map(timed, streams))]


def partitions(names: Iterable[str]) -> list[str]:
    return [f"partition.{name}.match=/{name}" for name in names]


# Beside a scanner

CACHE_FILES, FILE_SIZE = 2000, 65536
WORK_FILES, WORK_REQUESTS = 1400, 40_000
SCAN_REQUESTS = 4 * WORK_REQUESTS


def files(directory: str, numbers: Iterable[int]) -> list[Request]:
    return [(f"{directory}/{number}", FILE_SIZE) for number in numbers]


def workloads() -> list[list[Request]]:
    draw = random.Random(1)
    return [files("work", numbers) for numbers in (
        (draw.randrange(WORK_FILES) for _ in range(WORK_REQUESTS)),
        (int(WORK_FILES ** draw.random()) for _ in range(WORK_REQUESTS)),
        (number % WORK_FILES for number in range(WORK_REQUESTS)))]


def scanners() -> list[list[Request]]:
    """One that never comes back, and one that loops over five times the cache."""
    return [files("scan", (number % length for number in range(SCAN_REQUESTS)))
            for length in (SCAN_REQUESTS, 5 * CACHE_FILES)]


def run(trace: Path, policy: str, settings: Iterable[str] = ()) -> Any:
    options = [word for setting in settings for word in ("--set", setting)]
    return larder("sim", trace, "--policy", policy, "--size", str(CACHE_FILES * FILE_SIZE),
                  *options)[0]


@contextlib.contextmanager
def beside_scanner(scratch: Path) -> Iterator[Trials]:
    def kept(policy: str, work: list[Request], scan: list[Request]) -> tuple[float, float]:
        alone = len(work) - run(write_csv(scratch / "alone", work), policy)["misses"]
        both = write_csv(scratch / "both", interleave([work, scan]))
        divided = run(both, policy, partitions(["work"]))["partitions"]["work"]
        shared = run(both, policy)
        return (len(work) - divided["misses"]) / alone, (
            shared["requests"] - shared["misses"]) / alone

    def measure(policy: str) -> Sample:
        divided, shared = zip(*(kept(policy, work, scan)
                                for work in workloads() for scan in scanners()))
        return {"in a partition": min(divided), "without, at most": min(shared)}
    yield each(measure, ["auto", "lru"])


ROWS = [
    Row("sim-partitions", "hits kept beside a scanner, in the worst of six cases", beside_scanner,
        [Target(f"of its hits alone under {policy}", value(policy, "in a partition"), at_least=0.95)
         for policy in ("auto", "lru")], repeats=1),
]


# Real traces

LRU_PERCENTAGES = [100 / 1.1 ** step for step in range(56, -1, -1)]


def read_trace(path: Path, directory: str) -> list[Request]:
    with lzma.open(path, "rt") if path.suffix == ".xz" else open(path) as file:
        return [(f"{directory}/{row['key']}", int(row["size"])) for row in csv.DictReader(file)]


def size_to_match(curve: Sequence[dict[str, Any]], miss_ratio: float) -> float:
    for left, right in zip(curve, curve[1:]):
        if left["miss_ratio"] > miss_ratio >= right["miss_ratio"]:
            along = (left["miss_ratio"] - miss_ratio) / (left["miss_ratio"] - right["miss_ratio"])
            return float(left["size_bytes"] + along * (right["size_bytes"] - left["size_bytes"]))
    return float(curve[0 if miss_ratio >= curve[0]["miss_ratio"] else -1]["size_bytes"])


@contextlib.contextmanager
def mixes(directory: Path, every: int | None, scratch: Path) -> Iterator[Trials]:
    """Of each `every` traces, or of all. A gain is what one LRU needs more to miss as little."""
    streams = {f"t{number}": read_trace(path, f"t{number}")
               for number, path in enumerate(traces_in(directory))}
    traces = {names: write_csv(scratch / "-".join(names),
                               interleave([streams[name] for name in names]))
              for names in itertools.combinations(streams, every or len(streams))}
    sizes = ",".join(f"{percentage:.6f}%" for percentage in LRU_PERCENTAGES)
    curves = {names: simulate(trace, "lru", sizes) for names, trace in traces.items()}

    def measure(contender: str) -> Sample:
        policy, _, divided = contender.partition("/")
        results = [(names, result) for names, trace in traces.items() for result in simulate(
            trace, policy, SIZES, "policy.goal=files", *partitions(names if divided else []))]
        gains = [100 * (size_to_match(curves[names], result["miss_ratio"]) / result["size_bytes"]
                        - 1) for names, result in results]
        return {"misses": statistics.mean(result["miss_ratio"] for _, result in results),
                "% mean gain": statistics.mean(gains), "% median gain": statistics.median(gains),
                "% least gain": min(gains)}
    yield each(measure, ["lru", "lru/part", "auto", "auto/part"])


def cost_to_auto(medians: Medians) -> float:
    return medians["auto/part"]["misses"] / medians["auto"]["misses"]


def trace_rows(directory: Path) -> list[Row]:
    return [
        Row(name, f"{what}, at {SIZES}, with and without a partition for each",
            functools.partial(mixes, directory, every),
            [Target("% larger a shared lru must be", value("lru/part", "% mean gain"), at_least=0),
             Target("× the misses of a shared auto", cost_to_auto, at_most=1.002)],
            repeats=1)
        for name, what, every in [("traces-mix", "all traces in one cache", None),
                                  ("traces-pairs", "each two traces in one cache", 2)]
    ]
