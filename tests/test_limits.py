"""backing.read_limit and backing.write_limit. scripts/bench shows that the limits are reached."""

import os
import signal
import subprocess
import time

import pytest

from rig import build
from rig.wait import PATIENCE, wait_until
from support.cache import assert_hit, wait_until_idle
from support.files import KIB, MIB, noise, opened, put, read_at, reread
from support.processes import Background

# A transfer may begin with a tenth of a second's bytes, and its last piece does not wait.
HEAD_START = 0.2


def assert_limited(limit, size, action):
    start = time.monotonic()
    result = action()
    assert time.monotonic() - start >= size / limit - HEAD_START
    return result


def start_program(cleanup, *command):
    program = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    cleanup.enter_context(program)
    cleanup.callback(program.kill)
    return program


@pytest.fixture
def limited(mount, remote, tmp_path):
    """A mount whose limits can be changed: limited.set(read_limit="1M")."""
    larder = mount(remote, start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.touch()

    def set_limits(**limits):
        larder.config.write_text(
            "[backing]\n" + "".join(f"{key} = {value}\n" for key, value in limits.items()))
        larder.reload()

    larder.set = set_limits
    return larder.start()


@pytest.mark.core
def test_readers_share_the_limit(origin, remote, mount):
    files = {f"file{size}": put(origin / f"file{size}", size)
             for size in (100, 300 * KIB + 1, MIB + 5, 2 * MIB + 4097)}
    larder = mount(remote, backing_read_limit="4M/s")

    def read_all():
        readers = {name: Background(reread, larder / name) for name in files}
        return {name: reader.result() for name, reader in readers.items()}

    assert assert_limited(4 * MIB, sum(map(len, files.values())), read_all) == files


def test_reads_that_are_not_cached_count(origin, mount):
    contents = put(origin / "file", 3 * MIB)
    larder = mount(backing_read_limit="4M", cache_exclude="file")
    assert assert_limited(4 * MIB, 3 * MIB, (larder / "file").read_bytes) == contents


def test_live_reads_count(origin, mount):
    put(origin / "file", 3 * MIB)
    larder = mount(backing_read_limit="4M")
    with opened(larder / "file") as descriptor:
        contents = noise(3 * MIB)
        (origin / "file").write_bytes(contents)
        read = assert_limited(4 * MIB, 3 * MIB, lambda: os.pread(descriptor, 3 * MIB, 0))
    assert read == contents


def test_a_limited_download_takes_one_request(origin, bucket, mount):
    contents = put(origin / "file", 3 * MIB)
    larder = mount(bucket, backing_read_limit="4M")
    assert assert_limited(4 * MIB, 3 * MIB, lambda: larder.fetch("file")) == contents
    assert bucket.relay.requests["GET"] == 1


def test_hits_and_writes_do_not_wait_for_the_read_limit(origin, limited):
    contents = put(origin / "file", 4 * MIB)
    limited.fetch("file")
    limited.set(read_limit="1K")
    assert_hit(limited, "file", contents)
    (limited / "new").write_bytes(contents)
    assert (origin / "new").read_bytes() == contents


@pytest.mark.core
@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_writes_keep_to_their_limit(origin, remote, mount, mode):
    contents = noise(3 * MIB + 1)
    larder = mount(remote, backing_write_limit="4M")

    def write():
        with open(larder / "file", mode) as file:
            file.write(contents)

    assert_limited(4 * MIB, len(contents), write)
    assert (origin / "file").read_bytes() == reread(larder / "file") == contents


def test_waiting_for_the_limit_is_no_outage(origin, remote, mount):
    """Each piece of 4 KiB waits for twice the timeout."""
    contents = put(origin / "file", 8 * KIB)
    larder = mount(remote, backing_read_limit="2K", backing_write_limit="1K", backing_timeout="2s")
    put(origin / "other", 10)
    writer = Background((larder / "new").write_bytes, contents)
    assert reread(larder / "file") == contents
    assert len(reread(larder / "other")) == 10
    writer.result()
    assert (origin / "new").read_bytes() == contents
    assert "is down" not in larder.log()


def test_a_reload_frees_those_who_wait(origin, remote, limited):
    contents = put(origin / "file", 4 * MIB)
    limited.set(read_limit="1K", write_limit="1K")
    reader = Background(reread, limited / "file")
    writer = Background((limited / "new").write_bytes, contents)
    wait_until(lambda: remote.link.bytes_down > 128 * KIB and remote.link.bytes_up > 4 * KIB,
               "both have had a first turn")
    limited.set(read_limit="off", write_limit="1G")
    assert reader.result() == contents
    writer.result()
    assert (origin / "new").read_bytes() == contents


def test_a_request_goes_before_a_warm(origin, remote, mount, cleanup):
    """In order of arrival, the read would wait for the 24 chunks that the warm has on order."""
    for number in range(8):
        put(origin / f"set/{number}", 8 * MIB)
    contents = put(origin / "file", 2 * MIB)
    larder = mount(remote, backing_read_limit="2M")
    warm = start_program(cleanup, build.LARDER, "warm", larder / "set")
    wait_until(lambda: remote.link.bytes_down > MIB, "the warm is under way")
    before = remote.link.bytes_down
    assert reread(larder / "file") == contents
    assert read_at(larder / "set/7", 0, MIB) == read_at(origin / "set/7", 0, MIB)
    assert remote.link.bytes_down - before < 12 * MIB
    assert warm.poll() is None


def test_a_small_read_does_not_wait_for_a_whole_chunk(origin, mount):
    contents = put(origin / "file", 4 * MIB)
    larder = mount(backing_read_limit="500K")
    assert read_at(larder / "file", 2 * MIB, 100) == contents[2 * MIB:2 * MIB + 100]
    assert larder.stats()["fetched_bytes"] == 4 * KIB


def test_a_killed_reader_leaves_and_its_fetches_end(origin, remote, limited, cleanup):
    contents = put(origin / "file", 32 * MIB)
    limited.set(read_limit="1K")
    reader = start_program(cleanup, "dd", f"if={limited / 'file'}", "bs=1M", "iflag=direct")
    wait_until(lambda: remote.link.bytes_down > 128 * KIB, "the first chunk has come")
    reader.send_signal(signal.SIGTERM)
    assert reader.wait(PATIENCE) == -signal.SIGTERM
    wait_until_idle(limited)
    assert remote.link.bytes_down < 256 * KIB

    limited.set()
    assert limited.fetch("file") == contents


def test_a_writer_that_is_killed_midway_leaves_no_wrong_copy(origin, limited, cleanup):
    old = put(origin / "file", MIB)
    limited.fetch("file")
    limited.set(write_limit="1K")
    writer = start_program(cleanup, "dd", "if=/dev/zero", f"of={limited / 'file'}", "bs=1M",
                           "count=1", "conv=notrunc")
    wait_until(lambda: (origin / "file").read_bytes() != old, "a first piece is written")
    writer.kill()
    writer.wait(PATIENCE)
    assert reread(limited / "file") == (origin / "file").read_bytes()


def test_an_unmount_does_not_wait_for_the_limit(origin, remote, limited):
    contents = put(origin / "file", MIB)
    limited.set(read_limit="1K")
    assert read_at(limited / "file", 0, 100) == contents[:100]
    assert limited.state("file") == "partial"
    limited.stop()
