"""Prometheus metrics, and `larder stats --watch`."""

import http.client
import json
import os
import pty
import re
import shutil
import socket
import subprocess

import pytest

from rig import build
from support.commands import AS_NOBODY, public_binary, steady
from support.files import KIB, put, reread


def assert_promtool_accepts(text):
    promtool = shutil.which("promtool") or build.ROOT / "build/unpacked/usr/bin/promtool"
    result = subprocess.run([promtool, "check", "metrics"], input=text, text=True,
                            capture_output=True)
    assert (result.returncode, result.stderr) == (0, "")


def samples(text):
    """By name and labels, without the prefix and the mountpoint."""
    found = re.findall(r'(?m)^larder_(\w+)\{mountpoint="(?:[^"\\]|\\.)*"(.*)\} (\S+)$', text)
    return {name + labels: float(value) for name, labels, value in found}


def request(port, path, method="GET", host="127.0.0.1"):
    connection = http.client.HTTPConnection(host, port)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


@pytest.fixture
def reserved():
    """A port that no other test is given, and that larder can still listen on."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder


def listening_addresses(larder):
    directory = f"/proc/{larder.pid}/fd"
    links = subprocess.run(["ls", "-l", directory], capture_output=True).stdout
    with open("/proc/net/tcp") as four, open("/proc/net/tcp6") as six:
        rows = [line.split() for line in [*four, *six]]
    return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]".encode() in links]


def test_metrics_have_every_count_and_the_latencies(tmp_path, origin, remote, mount, cli):
    put(origin / "file", 10 * KIB)
    larder = mount(remote, mountpoint=tmp_path / 'odd "\\ \udcff')
    remote.link.shape(round_trip=0.03)
    larder.fetch("file")
    for _ in range(3):
        reread(larder / "file")
    text = cli("stats", "--prometheus", larder.mountpoint).stdout
    assert_promtool_accepts(text)
    found = samples(text)
    stats = larder.stats()
    for field in (field for field, value in stats.items() if isinstance(value, int)):
        value = found[field if field in found else f"{field}_total"]
        assert value == steady(stats).get(field, value), field
    assert (found['miss_reasons_total,reason="first"'], found["healthy"]) == (1, 1)
    assert (found["hits_total"], found["backing_up"]) == (3, 1)
    assert found['open_duration_seconds_count,result="hit"'] == 3
    assert found['read_duration_seconds_count,result="hit"'] >= 3
    for call in ("open", "read"):
        assert found[f'{call}_duration_seconds_bucket,result="miss",le="0.025"'] == 0
        assert found[f'{call}_duration_seconds_bucket,result="miss",le="+Inf"'] == 1
        assert found[f'{call}_duration_seconds_sum,result="miss"'] >= 0.03
    assert listening_addresses(larder) == []


def test_each_partition_has_metrics(tmp_path, origin, mount, cli):
    put(origin / "a.iso", 10)
    larder = mount(start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[partition images]\nmatch = *.iso\n")
    larder.start().fetch("a.iso")
    text = cli("stats", "--prometheus", larder.mountpoint).stdout
    assert_promtool_accepts(text)
    assert samples(text)['partition_misses_total,partition="images"'] == 1


def test_other_users_get_the_counts(tmp_path, origin, mount):
    larder = mount(origin, "allow_other")
    command = [*AS_NOBODY, public_binary(tmp_path), "stats", "--prometheus", larder.mountpoint]
    assert samples(subprocess.check_output(command, text=True))["hits_total"] == 0


@pytest.mark.core
def test_a_bare_port_serves_on_loopback(origin, mount, reserved):
    port = reserved.getsockname()[1]
    put(origin / "file", 10)
    larder = mount(metrics_listen=port)
    assert listening_addresses(larder) == [f"0100007F:{port:04X}"]
    larder.fetch("file")
    with socket.create_connection(("127.0.0.1", port)):  # a client that says nothing
        status, text = request(port, "/metrics")
        assert (status, samples(text)["misses_total"]) == (200, 1)
        assert_promtool_accepts(text)
        assert request(port, "/")[0] == 404
        assert request(port, "/metrics", "POST")[0] == 405
        larder.remount()
    assert samples(request(port, "/metrics")[1])["misses_total"] == 0


def test_bad_addresses_are_refused(tmp_path, origin, cli, reserved):
    for good in ("9100", ":9100", "localhost:9100", "127.0.0.1:9100", "[::1]:9100", ""):
        cli("config", "--set", f"metrics.listen={good}")
    for bad in ("0", "65536", "127.0.0.1", "::1:9100", "[:9100", "host:9100"):
        assert "metrics.listen" in cli("config", "--set", f"metrics.listen={bad}", status=2).stderr
    reserved.listen()
    (tmp_path / "point").mkdir()
    result = cli("mount", "--cache-dir", tmp_path / "cache", origin, tmp_path / "point",
                 "--set", f"metrics.listen={reserved.getsockname()[1]}", status=1)
    assert "Address already in use" in result.stderr
    assert not os.path.ismount(tmp_path / "point")


def test_watch_follows_a_mount_until_it_ends(origin, larder, cleanup):
    put(origin / "file", 10)
    terminal, its_end = pty.openpty()
    cleanup.callback(os.close, terminal)
    command = [build.LARDER, "stats", "--watch", larder.mountpoint]
    view = subprocess.Popen(command, stdout=its_end, env=os.environ | {"TERM": "xterm"})
    lines = subprocess.Popen([*command, "--json"], stdout=subprocess.PIPE)
    os.close(its_end)
    cleanup.callback(view.kill)
    cleanup.callback(lines.kill)

    def await_view(pattern):
        shown = b""
        while not re.search(pattern, shown):
            shown += os.read(terminal, 4096)

    await_view(rb"(?s)\033\[H.*misses +0\r\n")
    assert json.loads(lines.stdout.readline())["misses"] == 0
    larder.fetch("file")
    await_view(rb"(?s)misses +1\r\n.*misses +\d+/s  \| *[^ |]")
    while json.loads(lines.stdout.readline())["misses"] == 0:
        pass
    larder.stop()
    lines.communicate()
    assert (view.wait(), lines.returncode) == (0, 0)
