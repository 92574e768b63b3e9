"""What a row of the benchmark is, and how it is measured."""

import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, ContextManager, Mapping

from rig.scratch import scratch_directory

# A value for each unit, such as {"MB/s": 98.0, "MiB fetched": 192.1}.
Sample = Mapping[str, float]
# Measures one contender once.
Trial = Callable[[], Sample]
# By contender.
Trials = Mapping[str, Trial]
Medians = Mapping[str, Sample]


@dataclass(frozen=True)
class Target:
    what: str
    value: Callable[[Medians], float]
    at_least: float | None = None
    at_most: float | None = None

    def is_met_by(self, value: float) -> bool:
        return ((self.at_least is None or value >= self.at_least)
                and (self.at_most is None or value <= self.at_most))


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    # Given an empty directory, sets up the contenders, and clears them away afterwards.
    prepare: Callable[[Path], ContextManager[Trials]]
    targets: list[Target]
    # For a row whose result does not vary. None leaves it to the command line.
    repeats: int | None = None


def ratio(unit: str, contender: str, baseline: str) -> Callable[[Medians], float]:
    return lambda medians: medians[contender][unit] / medians[baseline][unit]


def measure(row: Row, repeats: int) -> dict[str, list[Sample]]:
    """The contenders take turns, each round starting with another, so noise falls on all alike."""
    with scratch_directory("bench") as scratch, row.prepare(scratch) as trials:
        names = list(trials)
        samples: dict[str, list[Sample]] = {name: [] for name in names}
        for repeat in range(row.repeats or repeats):
            first = repeat % len(names)
            for name in names[first:] + names[:first]:
                samples[name].append(trials[name]())
        return samples


def medians_of(samples: Mapping[str, list[Sample]]) -> Medians:
    return {
        name: {unit: statistics.median(sample[unit] for sample in series) for unit in series[0]}
        for name, series in samples.items()
    }
