"""larder log, top, stats --watch and list."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest

from rig import build
from rig.wait import wait_until
from support.files import KIB, MIB, put, read_at
from support.request_log import Follower
from support.terminal import Terminal, width_of

ODD = os.fsdecode(b'"\\\x1b[2J\xff\n')
ODD_ESCAPED = r'"\\\x1b[2J\xff\x0a'
WIDE = "写真" * 30 + ".jpg"

# Names itself and a thread apart, and reads a file on that thread.
READER = """
import os, sys, threading
def name(bytes):
    with open("/proc/thread-self/comm", "wb") as file:
        file.write(bytes)
name(os.fsencode(sys.argv[1]))
thread = threading.Thread(target=lambda: (name(b"thread"), open(sys.argv[2], "rb").read()))
thread.start()
thread.join()
"""


def widest(text):
    return max(map(width_of, text.split("\n")))


def start_reader(name, path):
    return subprocess.Popen([sys.executable, "-c", READER, name, path])


@pytest.fixture
def follow(tmp_path, cleanup):
    def start(larder):
        follower = cleanup.enter_context(contextlib.closing(Follower(larder, tmp_path / "lines")))
        follower.lines()
        return follower
    return start


@pytest.fixture
def terminal(tmp_path, cleanup):
    def start(*arguments):
        return cleanup.enter_context(
            contextlib.closing(Terminal(tmp_path, build.LARDER, *arguments)))
    return start


@pytest.mark.core
def test_the_log_tells_of_each_request(origin, mount, follow):
    put(origin / "in" / ODD, 10 * KIB)
    larder = mount(prefetch_mode="off")
    log = follow(larder)
    start = time.time()
    reader = start_reader("odd\nname", larder / "in" / ODD)
    assert reader.wait() == 0

    miss = log.await_line(op="open", path=f"in/{ODD_ESCAPED}")
    assert miss.items() >= {"pid": reader.pid, "process": r"odd\x0aname", "uid": 0, "error": None,
                            "cached": False, "reason": "first", "waited": True}.items()
    assert start - 1 < miss["time"] < time.time() + 1 and miss["micros"] > 0
    assert log.await_line(op="read", pid=reader.pid).items() >= \
        {"offset": 0, "bytes": 10 * KIB}.items()

    larder.wait_cached(f"in/{ODD}")
    subprocess.run(["cat", larder / "in" / ODD], capture_output=True, check=True)
    assert "reason" not in log.await_line(op="open", process="cat", cached=True)

    assert not (larder / "missing").exists()
    (larder / "new").write_bytes(b"12345")
    os.link(larder / "new", larder / "link")
    (larder / "new").rename(larder / "in/moved")
    (larder / "in/moved").unlink()
    log.await_line(op="lookup", path="missing", error="No such file or directory")
    log.await_line(op="create", path="new", pid=os.getpid())
    log.await_line(op="write", path="new", bytes=5)
    log.await_line(op="link", path="new", new_path="link")
    log.await_line(op="rename", path="new", new_path="in/moved")
    log.await_line(op="unlink", path="in/moved", error=None)

    larder.stop()
    assert log.process.wait() == 0


def test_the_log_for_a_person(origin, mount, cleanup):
    put(origin / ODD, 1)
    larder = mount(prefetch_mode="off")
    log = subprocess.Popen([build.LARDER, "log", larder.mountpoint], stdout=subprocess.PIPE)
    cleanup.callback(log.communicate)
    cleanup.callback(log.kill)
    os.set_blocking(log.stdout.fileno(), False)
    shown = bytearray()

    def has_line():
        os.close(os.open(larder / ODD, os.O_RDONLY))
        shown.extend(log.stdout.read() or b"")
        return re.search(rf"(?m)^[\d:.]+ +[\d.]+ ms  .*\[{os.getpid()}\] +open +(.*)\n",
                         shown.decode())

    assert wait_until(has_line, "an open is shown")[1] == f"{ODD_ESCAPED}: miss (first)"


def test_a_listener_that_has_stopped_loses_lines_and_counts_them(origin, larder, follow):
    name = "/".join(["long" * 60] * 12)
    put(origin / name, 1)
    larder.fetch(name)
    log = follow(larder)
    log.process.send_signal(signal.SIGSTOP)
    for _ in range(1500):
        os.close(os.open(larder / name, os.O_RDONLY))
    log.process.send_signal(signal.SIGCONT)

    def some_are_shown_and_the_rest_counted():
        lines = log.lines()
        lost = sum(line["lost"] for line in lines if line["op"] == "lost")
        opens = sum(line["op"] == "open" for line in lines)
        return 0 < opens < 1500 <= opens + lost

    wait_until(some_are_shown_and_the_rest_counted, "each open is shown or counted as lost")


def test_top_shows_who_waits_and_follows_a_resize(origin, mount, remote, terminal, cleanup):
    put(origin / "in" / WIDE, 10 * KIB)
    put(origin / ODD, 1)
    larder = mount(remote, prefetch_mode="off", backing_timeout="10m")
    os.stat(larder / "in" / WIDE)
    remote.process.send_signal(signal.SIGSTOP)
    cleanup.callback(remote.process.send_signal, signal.SIGCONT)
    reader = start_reader("写真機", larder / "in" / WIDE)
    wait_until(lambda: larder.stats()["backing_in_flight"], "the reader is stuck")

    top = terminal("top", "--window=10m", larder.mountpoint)
    top.await_lines(lambda text: re.search(rf"(?m)^ *\S+ +1 .* 写真機\[{reader.pid}\]$", text) and
                    re.search(r"(?m)^ *\S+ +1 .*\.jpg$", text), "a call from before top is shown")
    remote.process.send_signal(signal.SIGCONT)
    assert reader.wait() == 0
    larder.fetch(ODD)
    done = r"(?m)^ *\S+ +0 +0 +1 +10K first +\.\.\.[写真]+\.jpg$"
    top.await_lines(lambda text: re.search(done, text) and ODD_ESCAPED in text and
                    "2 misses: 2 first" in text and widest(text) in (79, 80),
                    "both misses are counted")

    top.resize(150, 24)
    top.await_lines(lambda text: re.search(r"ERRORS.*FILE", text), "the view has grown")
    top.resize(45, 16)
    top.await_lines(lambda text: text.startswith("mount") and "MISSES FILE" in text and
                    ".jpg" in text and widest(text) <= 45, "it has shrunk")
    top.press("q")
    assert "FILE" not in "".join(top.await_lines(lambda text: "status 0" in text, "top has ended"))


def test_top_prints_one_view_into_a_pipe(origin, larder):
    put(origin / "file", 1)
    larder.fetch("file")

    def shows_hits():
        top = subprocess.Popen([build.LARDER, "top", "--once", "--window=1s", larder.mountpoint],
                               stdout=subprocess.PIPE, text=True)
        while top.poll() is None:
            (larder / "file").read_bytes()
        view = top.communicate()[0]
        assert top.returncode == 0 and view.count("PROCESS") == 1 and "\033" not in view
        return re.search(r"(?m)^ *\S+ +\d +[1-9]\S* +0 .* file$", view)

    wait_until(shows_hits, "a read has fallen within the window")


def test_watch_fits_and_follows_a_resize(tmp_path, origin, mount, terminal):
    put(origin / WIDE / "file", 1)
    larder = mount(origin / WIDE, cache_dir=tmp_path / ("cache" * 30))
    watch = terminal("stats", "--watch", larder.mountpoint)
    for columns, rows in (80, 24), (120, 40), (50, 20):
        watch.resize(columns, rows)
        chart = rf"(?m)^evictions +0/s  \| {{{columns - 30}}}\|$"
        watch.await_lines(lambda text: re.match(r"health +fine\n.*\.jpg \(up\)\n", text) and
                          re.search(chart, text) and widest(text) <= columns,
                          "the charts fill the width")
    larder.stop()
    watch.await_lines(lambda text: "status 0" in text, "the view has ended")


@pytest.mark.core
def test_list_names_what_is_cached_and_pinned(origin, mount, line, cli):
    for name in ("a/read", "a/unread", "b/pinned", ODD):
        put(origin / name, 10 * KIB)
    put(origin / "part", 40 * MIB)
    larder = mount(line.mountpoint, prefetch_mode="off")

    def listed(*arguments, **options):
        return json.loads(cli("list", "--json", *arguments, **options).stdout)

    assert listed(larder.mountpoint) == []
    os.listdir(larder / "a")
    larder.fetch("a/read")
    larder.fetch(ODD)
    cli("pin", larder / "b")
    read_at(larder / "part", 0, 10)
    wait_until(lambda: larder.state("part") == "partial", "a chunk is stored")
    larder.remount()

    with line.cut():
        odd, read, pinned, part = listed(larder.mountpoint, larder / "a")
    assert read == {"path": "a/read", "size": 10 * KIB, "cached_bytes": 10 * KIB, "pinned": False}
    assert (odd["path"], pinned["path"], pinned["pinned"]) == (ODD_ESCAPED, "b/pinned", True)
    assert 0 < part["cached_bytes"] < part["size"] == 40 * MIB
    wait_until(lambda: (larder / "a").exists() and larder.stats()["backing_state"] == "up",
               "the outage is over")
    assert listed("--pinned", larder.mountpoint) == [pinned]
    assert listed(".", cwd=larder / "a") == [read]
    assert cli("list", larder / "b").stdout == \
        f"100% of   10.0 KiB  pinned  {larder / 'b/pinned'}\n"
    result = cli("list", "--json", larder / "missing", larder / "a/read", status=1)
    assert "missing: No such file" in result.stderr and json.loads(result.stdout) == [read]
