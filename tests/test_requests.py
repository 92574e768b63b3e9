"""How many requests of the kernel each common call costs."""

import os
import platform
import re

import pytest

from rig.wait import wait_until
from support.faults import inject_faults
from support.files import opened, put, read_at

CALLS = 100
CACHES_SYMLINKS = tuple(map(int, re.findall(r"\d+", platform.release())[:2])) >= (6, 14)


@pytest.fixture
def counted(mount, origin):
    """counted(*options, **settings) mounts `origin`, and also returns a count of its requests."""
    def start(*options, **settings):
        larder = mount(origin, *options, start=False, backing_ttl="forever", **settings)
        requests = inject_faults(larder).requests
        return larder.start(), lambda: requests.calls
    return start


def assert_costs(count, expected, call, what):
    """Rounding hides the daemon's new workers, which count too. Releases come after the call."""
    call()
    before = count()
    for _ in range(CALLS):
        call()
    wait_until(lambda: round((count() - before) / CALLS) >= expected, f"the requests of {what}")
    assert round((count() - before) / CALLS) == expected, what


@pytest.mark.parametrize("options", [[], ["allow_other"]], ids=["private", "allow_other"])
def test_calls_that_change_nothing(origin, counted, options):
    put(origin / "file", 4096)
    for number in range(500):
        put(origin / f"directory/{number}", b"")
    (origin / "link").symlink_to("file")
    larder, count = counted(*options)
    larder.fetch("file")

    def list_all():
        assert len(os.listdir(larder / "directory")) == 500

    with opened(larder / "file") as descriptor:
        for what, expected, call in [
            ("stat", 0, (larder / "file").stat),
            ("stat of a missing name", 0, (larder / "missing").exists),
            ("fstat", 0, lambda: os.fstat(descriptor)),
            ("read", 0, lambda: os.pread(descriptor, 4096, 0)),
            ("readlink", 0 if CACHES_SYMLINKS else 1, (larder / "link").readlink),
            ("open, read and close", 2, lambda: read_at(larder / "file", 0, 4096)),
            ("a listing", 2, list_all),
        ]:
            assert_costs(count, expected, call, what)


@pytest.mark.parametrize("write_mode", ["through", "back"])
def test_writes(counted, write_mode):
    larder, count = counted(write_mode=write_mode, write_delay="1h")
    with opened(larder / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as descriptor:
        assert_costs(count, 1, lambda: os.write(descriptor, b"x" * 80), "an append")
    with opened(larder / "log", os.O_WRONLY) as descriptor:
        assert_costs(count, 1, lambda: os.pwrite(descriptor, b"y" * 80, 0), "a write")
        assert_costs(count, 1, lambda: os.fchmod(descriptor, 0o600), "fchmod")
        assert_costs(count, 1, lambda: os.fsync(descriptor), "fsync")


def test_a_client_that_stats_what_it_lists_soon_needs_no_lookups(origin, counted):
    directories, each = 4, 1500
    for number in range(directories):
        (origin / str(number)).mkdir()
        for name in range(each):
            os.mknod(origin / f"{number}/{name}")
    larder, count = counted()

    def walk(directory):
        before = count()
        assert sum(not path.lstat().st_size for path in [*directory.iterdir()]) == each
        return count() - before

    requests = [walk(larder / str(number)) for number in range(directories)]
    assert requests[-1] < each / 4
