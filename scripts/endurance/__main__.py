"""Kills and restarts larder under load, then watches its memory and descriptors in a long run.

The backing mount is sshfs, the cache is too small for the files, and every byte read is checked.
"""

import argparse
import contextlib
import os
import random
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

from rig.larder import Larder
from rig.scratch import scratch_directory
from rig.sshfs import Sshfs
from rig.wait import wait_until
from rig.watchdog import Watchdog

from .load import MIB, Appender, Holder, Load, expect, read_past_kernel

CACHE_SIZE = 32 * MIB
SAMPLES = 30
# Before this, the daemon's bounded caches are still filling, and growth proves nothing.
MINUTES_TO_JUDGE_MEMORY = 5
HANG = 120  # seconds


def audit(larder: Larder, origin: Path) -> None:
    """The mount shows just what the backing directory holds, and its cache is sound."""
    def names(directory: Path) -> list[str]:
        return sorted(name for name in os.listdir(directory) if not name.startswith(".fuse_hidden"))

    larder.sync()
    if larder.stats()["conflicts"]:
        sys.exit("larder took its own changes for another machine's")
    expect(repr(names(larder.mountpoint)).encode(), repr(names(origin)).encode(), "the listing")
    for name in names(origin):
        if (origin / name).is_file():
            expect(read_past_kernel(larder / name), (origin / name).read_bytes(), name)
    larder.stop()
    subprocess.check_call([larder.binary, "check", larder.cache_dir])
    used = sum(copy.stat().st_blocks * 512 for copy in larder.cache_dir.glob("data/*/*"))
    if used > CACHE_SIZE:
        sys.exit(f"the copies take {used} bytes of a cache of {CACHE_SIZE}")
    larder.start()


def kill_repeatedly(larder: Larder, load: Load, origin: Path, kills: int, dog: Watchdog) -> None:
    hits = during_start = 0
    writes_back = larder.settings.get("write.mode") == "back"
    for _ in range(kills):
        dog.arm(HANG)
        with load.running():
            load.failed.wait(random.uniform(0, 1))
            hits += larder.stats()["hits"]
            load.errors_are_expected = True
            larder.kill()
        if not writes_back:
            load.reconcile(origin)
        if random.random() < 0.25:
            larder.spawn()
            time.sleep(random.uniform(0, 0.1))
            larder.kill()
            during_start += 1
        larder.start()
        if writes_back:
            load.reconcile(larder.mountpoint)
    audit(larder, origin)
    print(f"{kills} kills under load and {during_start} more during recovery: "
          f"{load.operations} operations, {hits} hits, no wrong byte, no lost write", flush=True)


def resident_mib(larder: Larder) -> float:
    match = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{larder.pid}/status").read_text())
    assert match
    return int(match[1]) / 1024


def descriptors(larder: Larder) -> int:
    """Leaves out the database's, whose number follows its compactions."""
    count = 0
    for link in Path(f"/proc/{larder.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            count += not link.readlink().is_relative_to(larder.cache_dir / "db")
    return count


def footprint(larder: Larder) -> tuple[float, int]:
    """The MiB and the descriptors that outlast a serving process: the supervisor's, and shared."""
    assert larder.process
    supervisor = Path(f"/proc/{larder.process.pid}")
    files = list((supervisor / "fd").iterdir())
    shared = sum(link.stat().st_blocks * 512 for link in files if "memfd:" in str(link.readlink()))
    match = re.search(r"RssAnon:\s*(\d+)", (supervisor / "status").read_text())
    assert match
    return shared / MIB + int(match[1]) / 1024, len(files)


def replace_repeatedly(larder: Larder, load: Load, origin: Path, how: str, count: int,
                       dog: Watchdog) -> None:
    """`how` is "restart", at which no call may fail, or "crash", at which no read may."""
    larder.sync()
    at_start, operations = descriptors(larder), load.operations
    holder, appender = Holder(larder.mountpoint, count), Appender(larder.mountpoint, count)
    load.workers += [holder, appender]
    load.changes_may_fail, load.failed_changes = how == "crash", 0
    footprints: list[tuple[float, int]] = []
    with holder.file, load.running():
        while len(footprints) < count and not load.failed.wait(random.uniform(0, 0.4)):
            dog.arm(HANG)
            getattr(larder, how)()
            footprints.append(footprint(larder))
    operations = load.operations - operations
    del load.workers[-2:]
    load.changes_may_fail = False
    appender.check()
    larder.sync()
    wait_until(lambda: descriptors(larder) <= at_start, f"only {at_start} descriptors are open")
    third = max(count // 3, 1)
    first, last = ([float(statistics.median(column)) for column in zip(*part)]
                   for part in (footprints[:third], footprints[-third:]))
    print(f"{count} times a {how} under load: {operations} operations, no wrong byte, no failed "
          f"read, {load.failed_changes} failed changes; the longest pause was "
          f"{holder.slowest:.2f} s\nWhat outlasts a serving process: {first[0]:.1f} MiB and "
          f"{first[1]:.0f} descriptors in the first third, {last[0]:.1f} MiB and {last[1]:.0f} in "
          "the last", flush=True)
    if last[0] > first[0] + 4 or last[1] > first[1]:
        sys.exit("Memory or descriptors are not level")
    audit(larder, origin)


def soak(larder: Larder, load: Load, origin: Path, minutes: float, dog: Watchdog) -> None:
    larder.sync()  # whose connection the daemon keeps until the next command
    at_start, operations = descriptors(larder), load.operations
    memory = []
    print("minute  operations  memory, MiB  descriptors")
    with load.running():
        for sample in range(1, SAMPLES + 1):
            dog.arm(minutes * 60 / SAMPLES + HANG)
            if load.failed.wait(minutes * 60 / SAMPLES):
                break
            memory.append(resident_mib(larder))
            print(f"{minutes * sample / SAMPLES:6.1f}{load.operations - operations:12}"
                  f"{memory[-1]:13.1f}{descriptors(larder):13}", flush=True)

    larder.sync()
    wait_until(lambda: descriptors(larder) <= at_start, f"only {at_start} descriptors are open")
    print(f"Descriptors: {at_start} before, {descriptors(larder)} after")
    third = SAMPLES // 3
    middle, last = statistics.median(memory[third:-third]), statistics.median(memory[-third:])
    print(f"Memory: {middle:.1f} MiB in the middle third, {last:.1f} MiB in the last")
    if minutes >= MINUTES_TO_JUDGE_MEMORY and last > 1.1 * middle:
        sys.exit("Memory is not flat")
    audit(larder, origin)


def explain(larder: Larder, load: Load, origin: Path, seed: int) -> None:
    sizes = "\n".join(f"{path.name}: {path.lstat().st_size} bytes"
                      for path in sorted(origin.glob("changing*")))
    print(f"The run with seed {seed} failed. Its last operations:\n{load.history()}\n"
          f"The backing directory has:\n{sizes}\nlarder printed:\n{larder.log()}", file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="default: 200")
    parser.add_argument("--restarts", type=int, default=200,
                        help="by 'larder restart'; default: 200")
    parser.add_argument("--crashes", type=int, default=200,
                        help="kills of the serving process alone; default: 200")
    parser.add_argument("--minutes", type=float, default=15, help="of the long run; default: 15")
    parser.add_argument("--seed", type=int, default=random.getrandbits(32), help="default: random")
    parser.add_argument("--write-back", action="store_true", help="mount with write.mode = back")
    arguments = parser.parse_args()
    print(f"Seed {arguments.seed}", flush=True)
    random.seed(arguments.seed)

    with scratch_directory("soak") as scratch, contextlib.closing(Watchdog(scratch)) as dog:
        origin = scratch / "origin"
        load = Load(origin, scratch / "mount", arguments.seed)
        settings = {"cache.size": CACHE_SIZE, "backing.ttl": "2s"}
        if arguments.write_back:
            settings |= {"write.mode": "back", "write.delay": "50ms"}
        remote = Sshfs(origin, scratch / "sshfs")
        larder = Larder(remote.mountpoint, scratch / "mount", scratch / "cache", settings)
        larder.recovers = True
        with remote, larder:
            remote.link.shape(round_trip=0.001)
            try:
                if arguments.kills:
                    kill_repeatedly(larder, load, origin, arguments.kills, dog)
                for how, count in [("restart", arguments.restarts), ("crash", arguments.crashes)]:
                    if count:
                        replace_repeatedly(larder, load, origin, how, count, dog)
                if arguments.minutes:
                    soak(larder, load, origin, arguments.minutes, dog)
            except (Exception, SystemExit):
                explain(larder, load, origin, arguments.seed)
                raise


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
