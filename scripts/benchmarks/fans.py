"""The policy `fan`, against a cache that never evicts."""

import contextlib
import functools
import random
from pathlib import Path
from typing import Callable, Iterator

from .row import Medians, Row, Sample, Target, Trials
from .simulator import each, simulate, traces_in, value, write_trace

SETS = 20
HOT_FILES = 20
SPACE, MISSES = "of the space", "× the misses"

# The next file of a set of `files`, at `step` of `steps`.
Shape = Callable[[random.Random, int, int, int], int]
SHAPES: dict[str, Shape] = {
    "fanning": lambda draw, files, step, steps: draw.randrange(1 + files * step // steps),
    "uniform": lambda draw, files, step, steps: draw.randrange(files),
    "zipf": lambda draw, files, step, steps: int(files ** draw.random()),
    "loops": lambda draw, files, step, steps: step % files,
}


def working_sets(shape: Shape) -> Iterator[int]:
    """Sets of 100 to 1,000 files. One access in eleven is to a file that is always hot."""
    draw = random.Random(1)
    base = HOT_FILES
    for _ in range(SETS):
        files = draw.randint(100, 1000)
        steps = files * draw.randint(5, 30)
        for step in range(steps):
            if draw.random() < 0.1:
                yield draw.randrange(HOT_FILES)
            yield base + shape(draw, files, step, steps)
        base += files


def against_unlimited(trace: Path) -> Sample:
    fan, unlimited = simulate(trace, "fan,lru", "100%")
    return {SPACE: fan["mean_cached_bytes"] / unlimited["mean_cached_bytes"],
            MISSES: fan["misses"] / unlimited["misses"]}


@contextlib.contextmanager
def generated(scratch: Path) -> Iterator[Trials]:
    yield each(lambda name: against_unlimited(
        write_trace(scratch / name, working_sets(SHAPES[name]))), SHAPES)


@contextlib.contextmanager
def real(directory: Path, scratch: Path) -> Iterator[Trials]:
    paths = {trace.name.split(".")[0]: trace for trace in traces_in(directory)}
    yield each(lambda name: against_unlimited(paths[name]), paths)


ROWS = [
    Row("sim-fans", f"fan on {SETS} successive working sets, against an unlimited cache", generated,
        [Target(f"{unit}, {name}", value(name, unit), at_most=most)
         for name in SHAPES for unit, most in ((SPACE, 0.34), (MISSES, 1.02))], repeats=1),
]


def most_misses(medians: Medians) -> float:
    return max(sample[MISSES] for sample in medians.values())


def trace_rows(directory: Path) -> list[Row]:
    return [Row("traces-fans", "fan against an unlimited cache",
                functools.partial(real, directory),
                [Target(f"{MISSES}, at worst", most_misses, at_most=1.1)], repeats=1)]
