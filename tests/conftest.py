"""Fixtures for testing through real mounts.

LARDER_BUILD names the build directory to test (default: build/test). Whatever is mounted under
`tmp_path` is gone after the test, even if it hung. A daemon that exits with an error fails its
test, and so does a sanitizer's report from any process.
"""

import contextlib
import itertools
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from rig import build, mounts
from rig.daemon import SANITIZER_REPORT
from rig.larder import Larder
from rig.objects import RcloneMount, S3fs, Server
from rig.rclone import CURRENT_RCLONE, DEBIAN_RCLONE
from rig.scratch import remove_tree, scratch_directory
from rig.sshfs import UNCACHED, Sshfs
from rig.watchdog import Watchdog

pytest.register_assert_rewrite("support")

from support import disks, shares  # noqa: E402
from support.oddfs import Oddfs  # noqa: E402
from support.write_back import OBJECT_STORES  # noqa: E402

# A new serving process would hide the crash of a mount that a test has made by itself.
os.environ["LARDER_NO_RECOVERY"] = "1"


@pytest.fixture(scope="session")
def session_directory():
    os.umask(0o022)
    with scratch_directory("test") as directory:
        directory.chmod(0o755)
        yield directory


@pytest.fixture(scope="session")
def watchdog(session_directory):
    with contextlib.closing(Watchdog(session_directory)) as dog:
        yield dog


def time_limit(request):
    marker = request.node.get_closest_marker("timeout")
    if marker:
        return marker.args[0]
    option = request.config.getoption("timeout")
    return float(request.config.getini("timeout") if option is None else option)


@pytest.fixture
def tmp_path(request, session_directory, watchdog, monkeypatch):
    """Replaces pytest's own with a directory that may hold mounts, and that any user can enter."""
    path = Path(tempfile.mkdtemp(prefix="", dir=session_directory))
    reports = Path(tempfile.mkdtemp(prefix="reports-", dir=session_directory))
    path.chmod(0o755)
    reports.chmod(0o777)

    log = f"log_path='{reports}/report'"
    monkeypatch.setenv("ASAN_OPTIONS", log)
    monkeypatch.setenv("UBSAN_OPTIONS", f"{log} halt_on_error=1 print_stacktrace=1")
    monkeypatch.setenv("TSAN_OPTIONS", f"{log} suppressions='{build.ROOT}/tests/tsan.supp' "
                                       "atexit_sleep_ms=0 second_deadlock_stack=1")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(path / "xdg-config"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(path / "xdg-cache"))

    limit = time_limit(request)
    watchdog.arm(limit and limit + 1)  # just after pytest-timeout has had its try
    yield path
    mounts.abort_under(path)
    remove_tree(path)
    watchdog.arm(0)

    reported = "".join(file.read_text(errors="replace") for file in reports.iterdir())
    remove_tree(reports)
    if SANITIZER_REPORT.search(reported):
        pytest.fail(reported, pytrace=False)


@pytest.fixture
def cleanup(tmp_path):
    """An ExitStack that unwinds before tmp_path goes, so that mounts stop in reverse order."""
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def cli(tmp_path):
    """cli("stats", path) runs larder, and checks that it exits with `status` (None: with any)."""
    def run(*arguments, status=0, **popen_options):
        defaults = {"capture_output": True, "text": True, "errors": "surrogateescape"}
        result = subprocess.run([build.LARDER, *arguments], **defaults | popen_options)
        assert not SANITIZER_REPORT.search(str(result.stderr)), result.stderr
        assert status in (None, result.returncode), result.stderr
        return result
    return run


@pytest.fixture
def origin(tmp_path):
    """The plain directory where the files really are. To change it is to change them outside."""
    path = tmp_path / "origin"
    path.mkdir()
    return path


@pytest.fixture
def ram(tmp_path):
    """A place for the caches of a test that stops hundreds of mounts, each of which syncs."""
    return disks.tmpfs(tmp_path / "ram", "size=1G")


def stop_at_end(daemon, cleanup):
    def stop():
        if daemon.process:
            daemon.stop()
        if daemon.log_file.exists():
            print(daemon.log(), end="")  # shown if the test failed
    cleanup.callback(stop)
    return daemon


@pytest.fixture
def sshfs(tmp_path, origin, cleanup):
    """sshfs(*options) mounts `origin` through a link that starts with no delay and no limit."""
    numbers = itertools.count()

    def start(*options):
        daemon = Sshfs(origin, tmp_path / f"sshfs{next(numbers)}", options)
        return stop_at_end(daemon, cleanup).start()
    return start


@pytest.fixture
def remote(sshfs):
    """`origin` through an sshfs that caches no names or attributes."""
    return sshfs(*UNCACHED)


@pytest.fixture
def oddfs(tmp_path, origin, cleanup):
    """oddfs("caseless"), oddfs("squash") or oddfs("holes") mounts `origin`; see tools/oddfs.c."""
    return lambda kind: stop_at_end(Oddfs(kind, origin, tmp_path / kind), cleanup).start()


@pytest.fixture
def share(tmp_path, origin, cleanup):
    """share("nfs3", *options) serves `origin`, mounts it, and returns the mountpoint.

    It starts the system's NFS or Samba server, and so works only in the guest of scripts/test-vm.
    """
    numbers = itertools.count()

    def start(kind, *options, directory=origin, serve=()):
        mountpoint = tmp_path / f"{kind}-{next(numbers)}"
        return cleanup.enter_context(shares.mounted(kind, directory, mountpoint, options, serve))
    return start


@pytest.fixture
def bucket(tmp_path, origin, cleanup):
    """`origin` through rclone and WebDAV, which behaves as rclone and S3 does. It has a `relay`."""
    server = cleanup.enter_context(Server("webdav", origin, tmp_path / "server"))
    return stop_at_end(RcloneMount(server, tmp_path / "bucket"), cleanup).start()


@pytest.fixture
def object_store(tmp_path, origin, cleanup):
    """object_store("s3") mounts `origin` with a client that caches no names or attributes.

    "webdav" is Debian's rclone. "s3" needs the current rclone of scripts/bench, and so does
    "s3fs", which is another client of that server.
    """
    def start(kind):
        protocol = "webdav" if kind == "webdav" else "s3"
        # With a cache time of 0, a current rclone spins on each directory that it has made.
        rclone, cache_time = (CURRENT_RCLONE, "20ms") if protocol == "s3" else (DEBIAN_RCLONE, "0")
        # An S3 server looks at all that lies beside its bucket, so no mount may be there.
        (tmp_path / "buckets").mkdir()
        source = disks.BindMount(origin, tmp_path / "buckets/bucket").mountpoint
        server = Server(protocol, source, tmp_path / "server", rclone, cache_time,
                        keeps_markers=kind == "s3fs")
        cleanup.enter_context(server)
        if kind == "s3fs":
            # The server cannot copy a part of an object.
            client = S3fs(server, tmp_path / kind,
                          ["nomixupload", "stat_cache_expire=0", "attr_timeout=0",
                           "entry_timeout=0"])
        else:
            client = RcloneMount(server, tmp_path / kind, rclone,
                                 ["--dir-cache-time", cache_time, "--attr-timeout", "0"])
        return stop_at_end(client, cleanup).start()
    return start


@pytest.fixture
def mount(tmp_path, origin, cleanup):
    """mount(remote, "ro", cache_size="8M") mounts larder, with -o ro and --set cache.size=8M.

    The backing directory may be a path or another mount, and is `origin` if left out. With
    start=False the Larder can be adjusted before its start().
    """
    numbers = itertools.count()

    def make(backing=origin, *options, mountpoint=None, cache_dir=None, start=True, **settings):
        number = next(numbers)
        larder = Larder(
            getattr(backing, "mountpoint", backing),
            mountpoint or tmp_path / f"mount{number}",
            cache_dir or tmp_path / f"cache{number}",
            {name.replace("_", ".", 1): value for name, value in settings.items()},
            options,
        )
        stop_at_end(larder, cleanup)
        return larder.start() if start else larder
    return make


@pytest.fixture(params=os.environ.get("LARDER_BACKINGS", "local sshfs").split())
def backing(request, origin):
    """Runs the test twice: on `origin` itself, and on `origin` through sshfs.

    LARDER_BACKINGS names other kinds: an `object_store`, or in the guest of scripts/test-vm a
    `share`, such as nfs3 or smb.
    """
    if request.param in OBJECT_STORES:
        return request.getfixturevalue("object_store")(request.param).mountpoint
    if request.param in shares.KINDS:
        marker = request.node.get_closest_marker("share_options")
        return request.getfixturevalue("share")(request.param, *(marker.args if marker else ()))
    return origin if request.param == "local" else request.getfixturevalue("remote").mountpoint


@pytest.fixture
def larder(mount):
    """A mount of `origin` with the default settings."""
    return mount()


@pytest.fixture
def front(mount, backing):
    """The same in front of each kind of `backing`."""
    return mount(backing)


@pytest.fixture
def back(mount, origin, ram):
    """As mount(), with write-back. Unless write_delay is given, nothing is sent unasked."""
    numbers = itertools.count()

    def make(backing=origin, *options, **settings):
        defaults = {"write_mode": "back", "write_delay": "1h",
                    "cache_dir": ram / f"back{next(numbers)}"}
        return mount(backing, *options, **defaults | settings)
    return make


@pytest.fixture
def line(tmp_path, origin):
    """`origin` through a bind mount, which is down inside `with line.cut()`."""
    return disks.BindMount(origin, tmp_path / "line")
