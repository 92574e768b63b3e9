"""`larder warm`, `evict`, `refresh` and `status`, and the settings that keep files out."""

import json
import os
import pty
import re
import subprocess

import pytest

from rig import build
from rig.wait import wait_until
from support.cache import assert_hit, cached_among, copies, wait_until_idle
from support.files import KIB, MIB, opened, put, read_at, reread


def fill(origin, directory, count, size=8 * KIB):
    names = [f"{directory}/{number}" for number in range(count)]
    return {name: put(origin / name, size) for name in names}


@pytest.mark.core
def test_warm_fetches_a_tree_and_is_no_access(origin, backing, mount, cli):
    files = fill(origin, "set/a", 20) | fill(origin, "set/b/c", 20)
    files |= {"set/large": put(origin / "set/large", 3 * MIB), "set/0": put(origin / "set/0", 0)}
    put(origin / "other", 10)
    (origin / "set/link").symlink_to("../other")
    os.mkfifo(origin / "set/fifo")
    larder = mount(backing, "ro")

    result = cli("warm", larder / "set")
    assert (result.stdout, result.stderr) == ("fetched 41 files (3.3 MiB); 1 cached already\n", "")
    assert cached_among(larder, [*files, "other"]) == list(files)
    assert larder.stats()["hits"] == larder.stats()["misses"] == 0
    assert os.getxattr(larder / "set/large", "user.larder.accesses") == b"0"
    assert cli("warm", larder / "set").stdout.startswith("fetched 0 files")
    for name, contents in files.items():
        assert_hit(larder, name, contents)


def test_paths_as_people_give_them(tmp_path, origin, mount, cli):
    names = ["relative", "dotted", "d/by-link", "d/absolute", "linked-mount", "odd \udcff\n"]
    for name in names:
        put(origin / name, 10)
    first, second = mount(), mount()
    (origin / "link").symlink_to("d/by-link")
    (origin / "absolute").symlink_to(first / "d")
    (origin / "out").symlink_to("../origin")
    (tmp_path / "shortcut").symlink_to(first.mountpoint)
    cli("warm", "./relative", f"../{first.mountpoint.name}/d/../dotted", "link", names[-1],
        "absolute//absolute", tmp_path / "shortcut/linked-mount", second / "dotted",
        cwd=first.mountpoint)
    assert cached_among(first, names) == names
    assert cached_among(second, names) == ["dotted"]

    result = cli("warm", second / "missing", second / "out", second / "relative", status=1)
    assert f"{second / 'missing'}: No such file" in result.stderr
    assert "out: it leads out of the mount" in result.stderr
    assert second.state("relative") == "cached"
    assert "not in a larder mount" in cli("warm", origin, status=1).stderr
    assert "PATH is missing" in cli("warm", status=2).stderr


def test_lists_as_editors_save_them(tmp_path, origin, larder, cli):
    names = ["a", "b", "é f"]
    for name in names:
        put(origin / name, 10)
    lines = "\n".join(names)
    for saved in (lines.encode(), f"{lines}\n\n".replace("\n", "\r\n").encode("utf-8-sig"),
                  lines.encode("utf-16"), lines.encode("utf-16-le"), lines.encode("utf-16-be"),
                  lines.replace("\n", " \r \r").encode(),
                  lines.replace("\n", "\0").encode() + b"\0"):
        (tmp_path / "list").write_bytes(saved)
        result = cli("warm", "--from", tmp_path / "list", cwd=larder.mountpoint)
        assert result.stdout.startswith("fetched 3 files"), saved
        cli("evict", larder.mountpoint)

    result = cli("warm", "--from", "-", input=f"{larder / 'a'}\n{origin}\n", status=1)
    assert "-:2: " in result.stderr and larder.state("a") == "absent"
    # Far more than one packet holds.
    result = cli("warm", "--from", "-", input=f"{larder / ('x' * 200)}\n" * 1000, status=1)
    assert "and 984 more failed" in result.stderr


def test_lists_as_people_write_them(tmp_path, origin, larder, cli, monkeypatch):
    names, odd = ["d/a b", "d/c"], ["#x", '"y"', " z ", "$HOME", "a,b # c", "path"]
    for name in [*names, *odd, "d/other"]:
        put(origin / name, 10)
    monkeypatch.setenv("HOME", str(larder.mountpoint))
    a, c = (larder / name for name in names)

    def warmed(text, cwd):
        (tmp_path / "list").write_text(text)
        cli("evict", larder.mountpoint)
        cli("warm", "--from", tmp_path / "list", cwd=cwd)
        return cached_among(larder, [*names, *odd, "d/other"])

    for text in (f"# tonight\n  {a}\t\n\n\u00a0{c}  # small\n", f"\"{a}\"\n '{c}',\n",
                 "~/d/a\\ b\n$HOME/d/c", f"File Name\n{a}\n{c}", f"Files to warm:\n{a}\n{c}",
                 f'size;path\n10;"{a}"\n;\n10;{c}', f"image,label\n{a},3\n{c},4",
                 f"10\t{a}\n10\t{c}", f"FullName\n--------\n{a}\n{c}", "~/d/a*\n~/d/?"):
        for cwd in tmp_path, larder.mountpoint:
            assert warmed(text, cwd) == names, text
    assert warmed("\n".join(reversed(odd)), larder.mountpoint) == odd
    for text, cause in (("d/c", "current directory"), ("typo", "not in a larder mount"),
                        ("$NOPE/c", "$NOPE is not set")):
        assert cause in cli("warm", "--from", "-", input=text, cwd=tmp_path, status=1).stderr


def test_warm_shows_progress_and_picks_up_where_it_stopped(origin, remote, mount, cli, cleanup):
    contents = put(origin / "file", 40 * MIB)
    larder = mount(remote)
    remote.link.stall_after(16 * MIB)
    terminal, its_end = pty.openpty()
    cleanup.callback(os.close, terminal)
    with subprocess.Popen([build.LARDER, "warm", larder / "file"], stderr=its_end,
                          env=os.environ | {"TERM": "xterm"}) as warm:
        os.close(its_end)
        shown = b""
        while not re.search(rb"[1-9]\d% of 40.0 MiB  [\d.]+ \w+/s  \d+:\d\d left", shown):
            shown += os.read(terminal, 4096)
        warm.kill()
    wait_until(lambda: "larder-job" not in thread_names(larder), "the daemon has noticed")
    remote.link.resume()
    wait_until_idle(larder)
    before = larder.stats()["fetched_bytes"]
    larder.remount()
    assert larder.state("file") == "partial"
    cli("warm", larder / "file")
    assert larder.stats()["fetched_bytes"] <= 40 * MIB - 4 * MIB and before < 40 * MIB
    assert_hit(larder, "file", contents)


def thread_names(larder):
    return subprocess.run(f"cat /proc/{larder.pid}/task/*/comm", shell=True, text=True,
                          capture_output=True).stdout


@pytest.mark.parametrize("policy", ["lvct", "s3fifo", "lfu"])
def test_what_is_warmed_into_a_full_cache_stays(origin, mount, cli, policy):
    old, new = fill(origin, "old", 56, 64 * KIB), fill(origin, "new", 40, 64 * KIB)
    larder = mount(cache_size="4M", policy_name=policy, prefetch_mode="off")
    for name in [*old, *old]:
        larder.fetch(name)
    assert cli("warm", larder / "new").stderr == ""
    assert cached_among(larder, new) == list(new)
    cli("evict", larder / "new")
    assert "not all of them are cached" in cli("warm", larder.mountpoint).stderr


def test_warm_keeps_what_fits_and_names_the_rest(origin, mount, cli):
    files = fill(origin, "set", 10, 2 * MIB) | fill(origin, "set/small", 1)
    larder = mount(cache_size="10M", prefetch_mode="off")
    larder.fetch("set/7")
    result = cli("warm", larder / "set")
    cached = cached_among(larder, files)
    assert len(cached) == 5 and {"set/7", "set/small/0"} <= set(cached)
    assert "6 files (12.0 MiB) did not fit" in result.stderr
    named = re.findall(r"(set/\d): it does not fit", result.stderr)
    assert named and not set(named) & set(cached)
    assert cli("warm", larder / "set").stdout.startswith("fetched 0 files")
    assert cached_among(larder, files) == cached
    assert larder.stats()["fetched_bytes"] == 8 * MIB + 8 * KIB


def test_warm_takes_sparse_files_that_fit_only_without_their_holes(origin, mount, cli):
    for name in "abc":
        put(origin / name, KIB)
        os.truncate(origin / name, 6 * MIB)
    larder = mount(cache_size="10M")
    assert cli("warm", larder.mountpoint).stderr == ""
    assert cached_among(larder, "abc") == list("abc")


@pytest.mark.parametrize("data, size", [(10 * MIB - 300 * KIB,) * 2, (6 * MIB, 30 * MIB)])
def test_files_above_the_watermark_do_not_evict_each_other(origin, mount, cli, data, size):
    for name in "abcd":
        put(origin / name, data)
        os.truncate(origin / name, size)
    larder = mount(cache_size="10M", prefetch_mode="off")
    result = cli("warm", larder.mountpoint, status=None)
    assert result.stdout.startswith("fetched 1 file ") and "does not fit" in result.stderr
    assert larder.stats()["fetched_bytes"] <= 2 * data


def test_status_says_what_it_cannot_know(origin, line, mount, cli):
    fill(origin, "d", 2)
    fill(origin, "d/unseen", 2)
    fill(origin, "seen", 1)
    larder = mount(line, prefetch_mode="off", backing_ttl="0")
    os.listdir(larder / "d")
    cli("warm", larder / "d/0", larder / "d/1", larder / "seen")
    with line.cut():
        result = cli("status", larder / "d", status=1)
        assert result.stdout.startswith("unknown    ?  16.0 KiB of at least 16.0 KiB")
        assert "d/unseen: the backing mount is down" in result.stderr
        assert json.loads(cli("status", "--json", larder / "d", status=1).stdout).items() >= {
            "state": "unknown", "unknown_paths": 1, "backing_down": True}.items()
        unseen = cli("status", "--json", larder / "d/unseen", status=1).stdout
        assert json.loads(unseen)["state"] == "unknown"
        result = cli("status", larder / "seen")
        assert result.stdout.startswith("cached  100%") and "as last seen" in result.stderr


def test_status_and_evict(origin, larder, cli):
    files = fill(origin, "d", 4)
    put(origin / "large", 16 * MIB)
    read_at(larder / "large", 0, 10)
    cli("warm", larder / "d/0", larder / "d/1")
    cli("pin", larder / "d/2")
    lines = cli("status", "d", "d/0", "d/3", "large", cwd=larder.mountpoint).stdout.splitlines()
    assert lines[:3] == ["partial  75%  24.0 KiB of 32.0 KiB, 3 of 4 files, 1 pinned  d",
                         "cached  100%  8.0 KiB of 8.0 KiB, 1 of 1 file  d/0",
                         "absent    0%  0 B of 8.0 KiB, 0 of 1 file  d/3"]
    assert lines[3].startswith("partial")
    assert json.loads(cli("status", "--json", larder / "d").stdout) == {
        "path": str(larder / "d"), "state": "partial", "files": 4, "bytes": 32 * KIB,
        "cached_files": 3, "cached_bytes": 24 * KIB, "pinned_files": 1}

    with opened(larder / "d/0") as descriptor:
        assert "1 pinned, and so kept" in cli("evict", larder.mountpoint).stdout
        assert os.read(descriptor, MIB) == files["d/0"]
    assert cached_among(larder, files) == ["d/2"]
    wait_until(lambda: len(copies(larder)) == 1, "the copies are gone")
    assert "unpin it first" in cli("evict", larder / "d/2", status=1).stderr
    assert reread(larder / "d/1") == files["d/1"]


@pytest.mark.core
def test_refresh_shows_outside_changes_at_once(origin, backing, mount, cli):
    files = fill(origin, "d", 4)
    larder = mount(backing, "ro", backing_ttl="forever")
    for name in files:
        larder.fetch(name)
    assert len(os.listdir(larder / "d")) == 4
    assert not (larder / "d/new").exists() and not (larder / "named").exists()
    changed = put(origin / "d/0", 9 * KIB)
    (origin / "d/1").unlink()
    (origin / "d/2").chmod(0o600)
    new, named = put(origin / "d/new", 10), put(origin / "named", 10)
    assert (larder / "d/0").read_bytes() == files["d/0"]

    cli("refresh", larder / "d", larder / "named")
    assert (larder / "d/0").read_bytes() == changed
    assert not (larder / "d/1").exists()
    assert (larder / "d/2").stat().st_mode & 0o777 == 0o600
    assert ((larder / "d/new").read_bytes(), (larder / "named").read_bytes()) == (new, named)
    assert sorted(os.listdir(larder / "d")) == ["0", "2", "3", "new"]
    assert_hit(larder, "d/3", files["d/3"])


def test_refresh_sees_past_the_cache_of_sshfs(origin, sshfs, mount, cli):
    put(origin / "file", 10)
    larder = mount(sshfs("dcache_timeout=3600"), backing_ttl="forever")
    os.listdir(larder.mountpoint)
    larder.fetch("file")
    changed = put(origin / "file", 20)
    cli("refresh", larder.mountpoint)
    assert (larder / "file").read_bytes() == changed


def test_include_and_exclude(tmp_path, origin, mount, cli):
    files = {name: put(origin / name, 8 * KIB) for name in ("a.jpg", "b.txt", "tmp/c.jpg", "d.jpg")}
    larder = mount(start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[cache]\ninclude = *.jpg\nexclude = /tmp\n")
    larder.start()
    assert "2 left out by the settings" in cli("warm", larder.mountpoint).stdout
    assert "keeps it out" in cli("warm", larder / "b.txt", status=1).stderr
    files["new.txt"] = b"written"
    (larder / "new.txt").write_bytes(b"written")
    for name, contents in files.items():
        assert reread(larder / name) == contents
    assert cached_among(larder, files) == ["a.jpg", "d.jpg"]
    assert larder.stats()["cached_files"] == 2

    larder.config.write_text("[cache]\nexclude = a.*\n")
    cli("reload", larder.mountpoint)
    wait_until(lambda: larder.state("a.jpg") == "absent", "the excluded copy is dropped")
    assert larder.fetch("b.txt") == files["b.txt"]


def test_warm_takes_more_files_than_cache_max_names(cli, origin, remote, mount):
    """The link is slow enough for names to be counted before the last file is fetched."""
    names = [f"{number % 10}/{number}" for number in range(400)]
    for name in names:
        put(origin / name, 1)
    remote.link.shape(round_trip=0.01)
    larder = mount(remote, cache_max_names=10, backing_concurrency=4)
    cli("warm", larder.mountpoint)
    assert cached_among(larder, names) == names
