"""The slow link that the other tests and the benchmark depend on."""

import time
from concurrent.futures import ThreadPoolExecutor

from rig.wait import wait_until
from support.files import KIB, MIB, put


def seconds_taken(action):
    start = time.monotonic()
    action()
    return time.monotonic() - start


def test_bytes_pass_unchanged_and_are_counted(origin, remote):
    contents = put(origin / "down", 20 * MIB)
    assert (remote.mountpoint / "down").read_bytes() == contents
    assert len(contents) < remote.link.bytes_down < 1.1 * len(contents)

    (remote.mountpoint / "up").write_bytes(contents)
    assert (origin / "up").read_bytes() == contents
    assert len(contents) < remote.link.bytes_up < 1.1 * len(contents)


def test_requests_are_counted(remote):
    before = remote.link.requests
    for _ in range(10):
        remote.mountpoint.stat()
    assert remote.link.requests - before == 10


def test_a_request_takes_a_round_trip(remote):
    remote.link.shape(round_trip=0.2)
    assert seconds_taken(remote.mountpoint.stat) >= 0.2


def test_bandwidth_is_limited(origin, remote):
    put(origin / "file", MIB)
    remote.link.shape(bandwidth=4 * MIB)
    assert seconds_taken((remote.mountpoint / "file").read_bytes) >= 0.25


def test_a_stall_holds_requests_until_it_ends(remote):
    link = remote.link
    requests, delivered = link.requests, link.bytes_up
    with ThreadPoolExecutor() as pool, link.stalled():
        call = pool.submit(remote.mountpoint.stat)
        wait_until(lambda: link.requests > requests, "the request is sent")
        assert link.bytes_up == delivered and not call.done()
    assert call.result().st_mode


def test_a_stall_can_begin_within_a_file(origin, remote):
    contents = put(origin / "file", 4 * MIB)
    link = remote.link
    link.stall_after(MIB)
    with ThreadPoolExecutor() as pool:
        read = pool.submit((remote.mountpoint / "file").read_bytes)
        wait_until(lambda: link.holds_back_replies, "the link stalls")
        received = link.bytes_down
        link.resume()
    assert MIB <= received < MIB + 128 * KIB
    assert read.result() == contents
