"""What larder costs on a mount that reads by downloads, counted at the server."""

import errno
import os
import subprocess

import pytest

from rig.sshfs import UNCACHED
from rig.wait import wait_until
from support.cache import assert_hit, wait_for_stat, wait_until_idle
from support.faults import inject_faults
from support.files import KIB, MIB, assert_same_tree, noise, opened, put, read_at, reread
from support.processes import Background

TIMEOUT = 2
# rclone starts each descriptor's download at 0, so a run that begins elsewhere takes two GETs.
GETS_FOR_A_JUMP = 2


def gets(bucket):
    return bucket.relay.requests["GET"]


def read_run(descriptor, start, end, step=128 * KIB):
    return b"".join(os.pread(descriptor, step, offset) for offset in range(start, end, step))


def read_part(path, start, end, step=128 * KIB):
    with opened(path) as descriptor:
        return read_run(descriptor, start, end, step)


@pytest.mark.parametrize("delay", [0, 0.03])
@pytest.mark.parametrize("how", ["read", "warm"])
def test_a_large_object_takes_one_request(origin, bucket, mount, cli, how, delay):
    contents = put(origin / "file", 64 * MIB)
    larder = mount(bucket)
    bucket.relay.shape(delay)
    if how == "warm":
        cli("warm", larder / "file")
    assert larder.fetch("file") == contents
    wait_until_idle(larder)
    assert (gets(bucket), bucket.relay.bytes_down) == (1, len(contents))


@pytest.mark.core
def test_objects_that_are_read_at_once_take_one_request_each(origin, bucket, mount):
    sizes = [1, 5000, 128 * KIB + 1, 700 * KIB, MIB, MIB + 1, 3 * MIB, 9 * MIB + 7]
    files = {f"file{size}": put(origin / f"file{size}", size) for size in sizes}
    larder = mount(bucket)
    readers = [(Background(larder.fetch, name), files[name]) for name in 3 * list(files)]
    for reader, contents in readers:
        assert reader.result() == contents
    wait_until_idle(larder)
    assert (gets(bucket), bucket.relay.bytes_down) == (len(sizes), sum(sizes))


def test_a_small_object_that_is_read_from_its_end_takes_one_request(origin, bucket, mount):
    contents = put(origin / "file", 900 * KIB)
    larder = mount(bucket)
    assert read_at(larder / "file", 899 * KIB, KIB) == contents[-KIB:]
    larder.wait_cached("file")
    assert (gets(bucket), bucket.relay.bytes_down) == (1, len(contents))


def test_prefetched_objects_take_one_request_each(origin, bucket, mount):
    files = {f"file{number:02}": put(origin / f"file{number:02}", 600 * KIB)
             for number in range(30)}
    larder = mount(bucket)
    bucket.relay.shape(0.03)
    for name, contents in files.items():
        assert (larder / name).read_bytes() == contents
    wait_until_idle(larder)
    assert larder.stats()["hits"] > 0
    assert gets(bucket) == len(files)


@pytest.mark.core
@pytest.mark.parametrize("step", [4 * KIB, 128 * KIB])
def test_an_object_too_large_to_cache_takes_one_request(origin, bucket, mount, step):
    contents = put(origin / "file", 24 * MIB + 7)
    larder = mount(bucket, cache_max_file_size="4M")
    assert read_part(larder / "file", 0, len(contents), step) == contents
    assert (gets(bucket), bucket.relay.bytes_down) == (1, len(contents))
    assert larder.state("file") == "absent"


@pytest.mark.core
@pytest.mark.parametrize("limit", ["1G", "4M"], ids=["cached", "streamed"])
def test_runs_that_take_turns_keep_a_download_each(origin, bucket, mount, cleanup, limit):
    contents = put(origin / "file", 48 * MIB)
    larder = mount(bucket, cache_max_file_size=limit)
    starts = [0, 16 * MIB + 512 * KIB, 32 * MIB + 512 * KIB]
    descriptors = [cleanup.enter_context(opened(larder / "file")) for _ in starts]
    for done in range(0, 12 * MIB, MIB):
        for descriptor, start in zip(descriptors, starts):
            begin, end = start + done, start + done + MIB
            assert read_run(descriptor, begin, end, 16 * KIB) == contents[begin:end]
    # The kernel's reads may overtake each other where a run begins. Each turn would make 36.
    assert gets(bucket) <= 2 * GETS_FOR_A_JUMP * len(starts)


def test_a_reader_in_the_middle_does_not_disturb_a_warm(origin, bucket, mount, cli):
    contents = put(origin / "file", 64 * MIB)
    larder = mount(bucket)
    bucket.relay.shape(0.01, 40e6)
    warm = Background(cli, "warm", larder / "file")
    wait_until(lambda: larder.state("file") != "absent", "the warm is under way")
    assert read_part(larder / "file", 40 * MIB, 64 * MIB) == contents[40 * MIB:]
    warm.result()
    assert_hit(larder, "file", contents)
    assert gets(bucket) <= 1 + 2 * GETS_FOR_A_JUMP
    assert bucket.relay.bytes_down < 1.5 * len(contents)


def test_the_background_fill_follows_a_reader_who_began_in_the_middle(origin, bucket, mount):
    contents = put(origin / "file", 32 * MIB)
    larder = mount(bucket)
    bucket.relay.shape(0.01, 15e6)
    with opened(larder / "file") as descriptor:
        assert read_run(descriptor, 8 * MIB, 32 * MIB) == contents[8 * MIB:]
        larder.wait_cached("file")
    assert_hit(larder, "file", contents)
    assert gets(bucket) <= 2 * GETS_FOR_A_JUMP


def test_a_download_goes_on_through_chunks_that_are_cached(origin, bucket, mount, cli):
    contents = put(origin / "file", 24 * MIB)
    larder = mount(bucket)
    for offset in range(0, 24 * MIB, 4 * MIB):
        assert read_at(larder / "file", offset, 100) == contents[offset:offset + 100]
        wait_until_idle(larder)
    before = gets(bucket)
    cli("warm", larder / "file")
    assert gets(bucket) - before == 1
    assert_hit(larder, "file", contents)


def test_a_peek_fetches_one_chunk(origin, bucket, mount):
    contents = put(origin / "file", 64 * MIB)
    larder = mount(bucket)
    assert read_at(larder / "file", 0, 4 * KIB) == contents[:4 * KIB]
    wait_until_idle(larder)
    assert (gets(bucket), larder.stats()["fetched_bytes"]) == (1, 128 * KIB)


def test_an_unknown_mount_that_reads_by_offset_is_read_in_parallel(origin, sshfs, mount):
    """One chunk at a time would leave no more than 1 MiB unfinished, in 32 requests."""
    contents = put(origin / "file", 48 * MIB)
    remote = sshfs(*UNCACHED, "subtype=unheard-of")
    larder = mount(remote, backing_timeout="1h")
    link = remote.link
    link.shape(round_trip=0.05)
    link.stall_after(16 * MIB)
    reader = Background(reread, larder / "file")
    wait_until(lambda: link.holds_back_replies, "the link stalls")
    wait_until(lambda: link.requests - larder.stats()["fetched_bytes"] // (32 * KIB) > 128,
               "more than one chunk is on order")
    link.resume()
    assert reader.result() == contents


# Writing


@pytest.mark.core
@pytest.mark.parametrize("old_size", [None, 10, 3 * MIB], ids=["new", "shorter", "longer"])
def test_what_is_written_is_uploaded_once_and_not_fetched(tmp_path, origin, bucket, mount,
                                                          old_size):
    if old_size:
        put(origin / "file", old_size)
    contents = put(tmp_path / "source", 2 * MIB)
    larder = mount(bucket)
    subprocess.run(["cp", tmp_path / "source", larder / "file"], check=True)
    assert (origin / "file").read_bytes() == contents
    os.rename(larder / "file", larder / "renamed")
    assert reread(larder / "renamed") == contents
    assert (gets(bucket), bucket.relay.requests["PUT"]) == (0, 1)


def test_an_upload_outlasts_other_calls_on_its_file(origin, bucket, mount):
    put(origin / "file", MIB)
    larder = mount(bucket)
    pieces = [noise(300 * KIB) for _ in range(3)]
    with opened(larder / "file", os.O_RDWR | os.O_TRUNC) as descriptor:
        for number, piece in enumerate(pieces):
            assert os.fstat(descriptor).st_size == number * 300 * KIB
            os.write(descriptor, piece)
            os.fsync(descriptor)
            os.listdir(larder.mountpoint)
    assert (origin / "file").read_bytes() == reread(larder / "file") == b"".join(pieces)


@pytest.mark.parametrize("delay", [0, 50_000], ids=["prompt", "late"])
def test_an_empty_upload_does_not_land_on_top_of_the_next_change(origin, bucket, mount, delay):
    """The upload ends with the release, which the kernel sends after close() has returned."""
    larder = mount(bucket, start=False)
    inject_faults(larder).requests.delay = delay
    larder.start()
    names = [f"file{number}" for number in range(8)]
    for name in names:
        (larder / name).touch(exist_ok=False)
        (larder / name).write_bytes(b"second")
        (larder / f"{name}.lock").touch(exist_ok=False)
        (larder / f"{name}.lock").unlink()
    wait_until_idle(larder)
    assert {path.name: path.read_bytes() for path in origin.iterdir()} == dict.fromkeys(
        names, b"second")


def test_tar_and_git_work(tmp_path, origin, bucket, mount):
    for name in ("a", "b/c"):
        put(tmp_path / "sources" / name, 200 * KIB)
    subprocess.run(["tar", "-cf", tmp_path / "archive", "-C", tmp_path / "sources", "."],
                   check=True)
    larder = mount(bucket)
    script = """tar -xmf "$0" --no-same-owner --no-same-permissions
                git init -q --template=
                git add .
                git -c maintenance.auto=false commit -qm Add
                git fsck"""
    identity = {f"GIT_{role}_{field}": "test@example.invalid"
                for role in ("AUTHOR", "COMMITTER") for field in ("NAME", "EMAIL")}
    subprocess.run(["sh", "-ec", script, tmp_path / "archive"], cwd=larder.mountpoint, check=True,
                   env={"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1", **identity})
    assert_same_tree(larder, origin)


# A server that hangs, or is slow


@pytest.mark.core
@pytest.mark.parametrize("call", ["list", "rename", "close", "read"])
def test_calls_fail_when_the_server_hangs(origin, bucket, mount, cleanup, call):
    hit = put(origin / "hit", MIB)
    put(origin / "directory/file", 10)
    put(origin / "miss", 10)
    larder = mount(bucket, backing_timeout=f"{TIMEOUT}s")
    larder.fetch("hit")
    (larder / "directory").stat()
    calls = {"list": lambda: os.listdir(larder / "directory"),
             "rename": lambda: os.rename(larder / "miss", larder / "renamed"),
             "close": lambda: (larder / "new").write_bytes(b"new"),
             "read": (larder / "miss").read_bytes}
    with bucket.relay.stalled():
        with pytest.raises(OSError) as caught:
            Background(calls[call]).result()
        assert caught.value.errno == errno.EIO
        assert larder.stats()["backing_state"] == "down"
        assert_hit(larder, "hit", hit)
    wait_for_stat(larder, "backing_state", lambda state: state == "up")
    assert os.listdir(larder / "directory") == ["file"]


def test_a_listing_fails_when_the_server_hangs_and_no_file_is_known(origin, bucket, mount):
    put(origin / "directory/file", 10)
    larder = mount(bucket, backing_timeout=f"{TIMEOUT}s")
    assert os.listdir(larder.mountpoint) == ["directory"]
    with bucket.relay.stalled(), pytest.raises(OSError) as caught:
        Background(os.listdir, larder / "directory").result()
    assert caught.value.errno == errno.EIO


@pytest.mark.parametrize("call", ["list", "stat", "rename", "close"])
def test_a_slow_call_succeeds_while_the_server_answers(origin, bucket, mount, call):
    for name in ("other", "directory/file", "large"):
        put(origin / name, 10)
    larder = mount(bucket, backing_timeout=f"{2 * TIMEOUT}s")
    larder.fetch("other")
    method, action = {
        "list": ("PROPFIND", lambda: os.listdir(larder / "directory")),
        "stat": ("PROPFIND", (larder / "directory/file").stat),
        "rename": ("MOVE", lambda: os.rename(larder / "large", larder / "renamed")),
        "close": ("PUT", lambda: (larder / "new").write_bytes(b"new")),
    }[call]
    before = gets(bucket)
    with bucket.relay.holding(method):
        slow = Background(action)
        wait_until(lambda: gets(bucket) - before >= 3, "probes have outlasted the timeout")
    slow.result()
    assert_same_tree(larder, origin)
