"""Measures larder beside its peers. Exits with 1 if a target is missed."""

import argparse
import fnmatch
import os
import platform
import sys
from pathlib import Path
from typing import Mapping

from . import (advice, cold, fans, hits, local, partitions, parts, prefetch, programs, restarts, s3,
               scale,               simulator, tier, warm, warming, work, write_back)
from .row import Medians, Row, Sample, Target, measure, medians_of

GROUPS = [
    warm.ROWS,
    hits.ROWS,
    local.ROWS,
    cold.ROWS,
    s3.ROWS,
    parts.ROWS,
    prefetch.ROWS,
    warming.ROWS,
    work.ROWS,
    write_back.ROWS,
    programs.ROWS,
    tier.ROWS,
    simulator.ROWS,
    fans.ROWS,
    partitions.ROWS,
    advice.ROWS,
    restarts.ROWS,
]
ROWS = [row for group in GROUPS for row in group]


def trace_rows(directory: Path) -> list[Row]:
    return [row for module in (simulator, fans, partitions) for row in module.trace_rows(directory)]


def file_counts(text: str) -> tuple[int, int]:
    try:
        small, large = map(int, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError("give two numbers, such as 10000,50000") from None
    if not scale.FEWEST <= small < large:
        raise argparse.ArgumentTypeError(f"SMALL must be at least {scale.FEWEST}, and below LARGE")
    return small, large


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4g}"


def print_samples(samples: Mapping[str, list[Sample]], medians: Medians) -> None:
    width = max(10, *(len(name) + 1 for name in samples))
    for name, series in samples.items():
        cells = []
        for unit, median in medians[name].items():
            low, high = (figure(end(sample[unit] for sample in series)) for end in (min, max))
            spread = "" if low == high else f" ({low} to {high})"
            cells.append(f"{figure(median):>8} {unit + spread:<28}")
        print(f"  {name:<{width}}{''.join(cells)}".rstrip())


def judge(target: Target, medians: Medians) -> bool:
    value = target.value(medians)
    met = target.is_met_by(value)
    bounds = {"at least": target.at_least, "at most": target.at_most}
    wanted = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items()
                          if bound is not None)
    print(f"  {'met' if met else 'MISSED':<10}{figure(value):>8} {target.what} (target: {wanted})")
    return met


def run(row: Row, repeats: int) -> list[bool]:
    print(f"\n{row.name}: {row.title}", flush=True)
    samples = measure(row, repeats)
    medians = medians_of(samples)
    print_samples(samples, medians)
    return [judge(target, medians) for target in row.targets]


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="rows:\n" + "\n".join(f"  {row.name:<20}{row.title}"
                                     for row in ROWS + scale.rows(*scale.FILES)
                                     + trace_rows(Path()))
        + "\n\nFiles go under TMPDIR, or /var/tmp. Passthrough needs root.\n"
        "LARDER_RCLONE names a current rclone; without it, micromamba installs one under build/.",
    )
    parser.add_argument("patterns", nargs="*", metavar="ROW", default=["*"],
                        help="a name, or a pattern such as 'warm-*' (default: every row)")
    parser.add_argument("--repeats", type=int, default=5, metavar="N", help="default: 5")
    parser.add_argument("--traces", type=Path, metavar="DIR",
                        help="a directory of traces, which the rows 'traces-*' need")
    parser.add_argument("--files", type=file_counts, default=scale.FILES, metavar="SMALL,LARGE",
                        help="the sizes of the rows 'scale-*' (default: %d,%d)" % scale.FILES)
    arguments = parser.parse_args()
    rows = ROWS + scale.rows(*arguments.files)
    rows += trace_rows(arguments.traces) if arguments.traces else []
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")

    chosen = set()
    for pattern in arguments.patterns:
        matches = fnmatch.filter([row.name for row in rows], pattern)
        if not matches:
            parser.error(f"no row is called {pattern}; --help lists them")
        chosen.update(matches)

    print(f"Linux {platform.release()}, {os.cpu_count()} cores. "
          f"Medians of {arguments.repeats} interleaved repeats, with their ranges.")
    verdicts = [met for row in rows if row.name in chosen for met in run(row, arguments.repeats)]
    print(f"\n{sum(verdicts)} of {len(verdicts)} targets met")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
