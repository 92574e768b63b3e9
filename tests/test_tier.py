"""The cache that mounts share, on real memcached servers."""

import collections
import contextlib
import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig.memcached import Memcached, make_key_file
from rig.sshfs import SFTP_SERVER, UNCACHED, Sshfs
from rig.wait import wait_until
from support.cache import cached_among, wait_for_stat, wait_until_idle
from support.files import KIB, MIB, noise, opened, put, put_large, read_at, reread

SMALL = 20 * KIB


class Cluster:
    def __init__(self, tmp_path, cleanup, mount):
        self.tmp_path, self.cleanup, self.mount = tmp_path, cleanup, mount
        self.key_file = make_key_file(tmp_path / "key")
        self.servers = []

    def add_servers(self, count, *options):
        for _ in range(count):
            server = Memcached(self.tmp_path / f"port{len(self.servers)}", options)
            self.servers.append(self.cleanup.enter_context(server))
        return self.servers[-count:]

    def node(self, *arguments, servers=None, **settings):
        """Its timeout is long, so that a busy machine does not pass for a server that hangs."""
        servers = servers or self.servers or self.add_servers(3)
        larder = self.mount(*arguments, **{
            "tier_servers": ",".join(server.address for server in servers),
            "tier_key_file": self.key_file, "tier_namespace": "test", "tier_timeout": "5s",
            "prefetch_mode": "off", **settings})
        wait_until(lambda: "down" not in states(larder), "it has found the servers")
        return larder

    def seed(self, files, *arguments, **settings):
        """An unmount sends what is still waiting."""
        larder = self.node(*arguments, **settings)
        read_all(larder, files)
        wait_until_idle(larder)
        larder.stop()

    def pieces(self):
        """How many servers have each. Leases and successors are smaller."""
        return collections.Counter(key for server in self.servers if server.process
                                   for key, value in server.items().items() if len(value) > KIB)


@pytest.fixture
def cluster(tmp_path, cleanup, mount):
    return Cluster(tmp_path, cleanup, mount)


def put_small(origin, count):
    return {f"{number:03}": put(origin / f"{number:03}", SMALL) for number in range(count)}


def read_all(larder, files):
    for name, contents in files.items():
        assert reread(larder / name) == contents


def size_of(files):
    return sum(map(len, files.values()))


def sources(larder):
    """The bytes from the backing mount, and from the tier."""
    stats = larder.stats()
    return stats["fetched_bytes"], stats["tier_bytes"]


def states(larder):
    return [server["state"] for server in larder.stats()["tier_servers"]]


def total(larder, field):
    return sum(server[field] for server in larder.stats()["tier_servers"])


@pytest.mark.core
def test_a_second_node_reads_from_the_tier(origin, sshfs, cluster, cli):
    sizes = [1, 128 * KIB, 128 * KIB + 1, 512 * KIB, MIB, 3 * MIB + 5]
    files = {f"dir\udcff/{size}": put(origin / f"dir\udcff/{size}", size) for size in sizes}
    cluster.seed(files, sshfs(), tier_namespace="")
    second = cluster.node(sshfs(), tier_namespace="")
    read_all(second, files)
    assert sources(second) == (0, size_of(files))
    assert f"{cluster.servers[0].address} (up)" in cli("stats", second.mountpoint).stdout
    assert (f'server="{cluster.servers[0].address}",state="up"}} 1'
            in cli("stats", "--prometheus", second.mountpoint).stdout)

    streaming = cluster.node(sshfs(), tier_namespace="", cache_max_file_size=1)
    name, offset = list(files)[-1], 2 * MIB - 5000
    assert read_at(streaming / name, offset, 9000) == files[name][offset:offset + 9000]
    assert streaming.stats()["fetched_bytes"] == 0


def test_copies_are_spread_and_reads_fail_over(origin, cluster):
    files = put_small(origin, 60)
    cluster.seed(files)
    assert list(cluster.pieces().values()) == [2] * 60

    reader = cluster.node(servers=cluster.servers[::-1])
    read_all(reader, files)
    assert all(server["hits"] for server in reader.stats()["tier_servers"])
    assert total(reader, "misses") == 0

    survivor = cluster.node()
    cluster.servers[1].kill()
    read_all(survivor, files)
    assert sources(survivor) == (0, size_of(files))
    assert states(survivor) == ["up", "down", "up"]
    cluster.servers[1].start()
    wait_until(lambda: states(survivor) == ["up"] * 3, "the server is tried again")


def test_a_new_server_takes_only_its_share(origin, cluster):
    files = put_small(origin, 100)
    cluster.seed(files, tier_replicas=1)
    [newcomer] = cluster.add_servers(1)
    larder = cluster.node(tier_replicas=1)
    read_all(larder, files)
    moved = larder.stats()["fetched_bytes"] // SMALL
    larder.stop()
    assert 0 < moved < 55
    assert sum(len(value) > KIB for value in newcomer.items().values()) == moved


@pytest.mark.core
def test_nodes_that_miss_together_fetch_once(origin, sshfs, cluster):
    files = {"large": put(origin / "large", 4 * MIB)} | put_small(origin, 5)
    remote = sshfs()
    nodes = [cluster.node(remote) for _ in range(3)]
    remote.link.shape(round_trip=0.01)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda larder: read_all(larder, files), nodes))
    assert sum(larder.stats()["fetched_bytes"] for larder in nodes) == size_of(files)


def test_a_slow_fetch_is_made_once(origin, remote, sshfs, cluster):
    def renewals():
        """Each renewal gives the lease a new value."""
        values.update(server.items().values())
        return len(values) - 1

    contents, values = put(origin / "file", SMALL), set()
    [server] = cluster.add_servers(1)
    slow, waiting = cluster.node(remote, backing_timeout="10m"), cluster.node(sshfs())
    with opened(slow / "file") as descriptor, ThreadPoolExecutor() as pool:
        with remote.link.stalled():
            first = pool.submit(os.read, descriptor, SMALL)
            wait_until(server.keys, "it has the lease")
            second = pool.submit(reread, waiting / "file")
            wait_until(lambda: second.done() or renewals() >= 6, "the lease has outlasted 5 s")
        assert first.result() == second.result() == contents
    assert sources(waiting) == (0, SMALL)


def test_a_dead_node_does_not_keep_its_lease(origin, remote, cluster):
    contents = put(origin / "file", SMALL)
    [server] = cluster.add_servers(1)
    doomed = cluster.node(remote)
    descriptor = os.open(doomed / "file", os.O_RDONLY)
    with ThreadPoolExecutor() as pool, remote.link.stalled():
        pool.submit(os.read, descriptor, 1)
        [lease] = wait_until(server.keys, "it has the lease")
        assert 0 <= int(server.ask(f"mg {lease} t".encode()).split(b" t")[1]) <= 4
        doomed.process.kill()
    doomed.wait(expected_status=-9)
    with contextlib.suppress(OSError):
        os.close(descriptor)
    assert reread(cluster.node(remote) / "file") == contents


def test_versions_namespaces_and_keys_are_kept_apart(origin, tmp_path, cluster):
    files = put_small(origin, 1)
    cluster.seed(files)
    for other in {"tier_namespace": "other"}, {"tier_key_file": make_key_file(tmp_path / "other")}:
        larder = cluster.node(**other)
        read_all(larder, files)
        assert sources(larder) == (SMALL, 0)
    changed = put_small(origin, 1)
    read_all(cluster.node(), changed)


def test_the_default_namespace_has_the_path_within_the_source(origin, sshfs, cluster):
    one, other = put(origin / "one/file", SMALL), put(origin / "other/file", SMALL)
    shutil.copystat(origin / "one/file", origin / "other/file")
    remote = sshfs().mountpoint
    cluster.seed({"file": one}, remote / "one", tier_namespace="")
    assert reread(cluster.node(remote / "other", tier_namespace="") / "file") == other


def test_a_version_with_a_racy_mtime_is_not_shared(origin, remote, cluster):
    larder = cluster.node(remote)
    files = put_small(origin, 2)
    ahead = os.stat(origin).st_mtime + 3600
    os.utime(origin / "000", (ahead, ahead))
    read_all(larder, files)
    larder.stop()
    assert len(cluster.pieces()) == 1


def test_bytes_of_a_file_that_changed_while_open_are_not_shared(origin, sshfs, cluster):
    put(origin / "file", SMALL)
    larder = cluster.node(sshfs())
    with opened(larder / "file") as descriptor:
        (origin / "file").write_bytes(noise(SMALL))
        with contextlib.suppress(OSError):
            os.read(descriptor, SMALL)
    larder.stop()
    assert not cluster.pieces()


@pytest.mark.parametrize("change", ["rename", "rename the directory", "rewrite"])
def test_own_changes_that_keep_the_version_are_not_undone(origin, remote, cluster, change):
    old, new = put(origin / "a/file", SMALL), put(origin / "b/file", SMALL)
    shutil.copystat(origin / "a/file", origin / "b/file")
    cluster.seed({"a/file": old}, remote)
    larder = cluster.node(remote, cache_max_file_size=1)
    if change == "rename":
        os.rename(larder / "b/file", larder / "a/file")
    elif change == "rewrite":
        (larder / "a/file").write_bytes(new)
        shutil.copystat(origin / "b/file", larder / "a/file")
    else:
        os.rename(larder / "a", larder / "c")
        os.rename(larder / "b", larder / "a")
    larder.remount()
    assert reread(larder / "a/file") == new


def test_servers_learn_nothing_and_cannot_forge(origin, cluster):
    files = {f"secret{number}": put(origin / f"secret{number}", b"secret%d" % number * 1000)
             for number in range(6)}
    [server] = cluster.add_servers(1)
    cluster.seed(files)
    items = server.items()
    assert not any("secret" in key or b"secret" in value for key, value in items.items())

    keys = list(cluster.pieces())
    values = [items[key] for key in keys]
    forged = [values[1], values[1][:-1], values[2] + b"x", b"", noise(len(values[4])),
              values[5][:-1] + bytes([values[5][-1] ^ 1])]
    for key, value in zip(keys, forged, strict=True):
        server.set(key, value)
    larder = cluster.node()
    read_all(larder, files)
    assert sources(larder) == (size_of(files), 0)
    assert total(larder, "rejected") >= 6
    larder.stop()

    healed = cluster.node()
    read_all(healed, files)
    assert sources(healed) == (0, size_of(files))


def test_small_files_need_no_open_on_the_backing_mount(origin, sshfs, cluster):
    files = put_small(origin, 10) | {"parts": put(origin / "parts", 700 * KIB)}
    cluster.seed(files, sshfs())
    remote = sshfs()
    larder = cluster.node(remote)
    for name in files:
        os.stat(larder / name)
    read_all(larder, {"000": files["000"]})
    with remote.link.stalled():
        read_all(larder, files)
    assert sources(larder) == (0, size_of(files))

    eager = cluster.node(sshfs(*UNCACHED), backing_ttl=0)
    read_all(eager, {"000": files["000"]})
    (origin / "001").write_bytes(changed := noise(SMALL))
    assert reread(eager / "001") == changed


def sshfs_as_nobody(origin, mountpoint):
    remote = Sshfs(origin, mountpoint)
    remote.server = mountpoint.with_suffix(".sh")
    remote.server.write_text(
        f"#!/bin/sh\nexec setpriv --reuid=65534 --regid=65534 --clear-groups {SFTP_SERVER}\n")
    remote.server.chmod(0o755)
    return remote


def test_the_tier_gives_nothing_that_the_backing_mount_refuses(origin, tmp_path, sshfs, cluster,
                                                               cleanup):
    modes = {"public": 0o644, "private": 0o600, "group": 0o640, "closed/public": 0o644}
    files = {name: put(origin / name, SMALL) for name in modes}
    for name, mode in modes.items():
        (origin / name).chmod(mode)
    (origin / "closed").chmod(0o700)
    cluster.seed(files, sshfs())
    larder = cluster.node(cleanup.enter_context(sshfs_as_nobody(origin, tmp_path / "nobody")))
    assert reread(larder / "public") == files.pop("public")
    for name in files:
        with pytest.raises(PermissionError):
            reread(larder / name)
    assert sources(larder) == (0, SMALL)
    larder.stop()


def test_hung_servers_are_skipped_and_tried_again(origin, cluster):
    files = put_small(origin, 50)
    larder = cluster.node(tier_timeout="150ms")
    with contextlib.ExitStack() as stack:
        for server in cluster.servers:
            stack.enter_context(server.hung())
        read_all(larder, files)
        wait_until(lambda: states(larder) == ["down"] * 3, "all count as down")
        assert total(larder, "errors") < len(files)
        larder.remount()
    wait_until(lambda: states(larder) == ["up"] * 3, "they are tried again")


def test_a_full_server_is_passed_over(origin, cluster):
    [full] = cluster.add_servers(1, "-M", "-m", "2")
    cluster.add_servers(1)
    files = {"file": put(origin / "file", 24 * MIB)}
    larder = cluster.node(tier_replicas=1)
    read_all(larder, files)
    wait_until(lambda: states(larder) == ["full", "up"], "one is full")
    larder.stop()
    assert int(full.stats()["bytes"]) < 4 * MIB
    assert sum(int(server.stats()["bytes"]) for server in cluster.servers) > 24 * MIB


@pytest.mark.core
def test_a_new_node_prefetches_on_its_first_pass(origin, sshfs, cluster):
    names = random.Random(1).sample([f"{number % 3}/{number}" for number in range(30)], 30)
    files = {name: put(origin / name, SMALL) for name in names}
    cluster.seed(files, sshfs())
    remote = sshfs()
    remote.link.shape(round_trip=0.002)
    larder = cluster.node(remote, prefetch_mode="markov")
    read_all(larder, {name: files[name] for name in names[:2]})
    wait_until(lambda: cached_among(larder, names[2:6]) == names[2:6], "they are prefetched")
    read_all(larder, files)
    wait_for_stat(larder, "prefetch_used", lambda used: used >= 4)


def test_where_sends_an_evicted_file_to_the_tier(origin, tmp_path, cli, cluster):
    files = {"kept": put(origin / "kept", 2 * MIB), "dropped": put(origin / "dropped", SMALL),
             "bad": put(origin / "bad", 2 * SMALL)}
    [server] = cluster.add_servers(1)
    script = tmp_path / "policy.lua"
    script.write_text("")
    larder = cluster.node(policy_script=script)
    read_all(larder, files)
    read_all(larder, {"kept": files["kept"]})
    larder.remount()
    server.flush()
    script.write_text("""
        function howmuch() return 3 end
        function where(file)
          if file.accesses == 2 then return "tier" end
          return file.size < 30000 and "drop" or "elsewhere"
        end""")
    cli("reload", larder.mountpoint)
    wait_for_stat(larder, "script_errors", lambda errors: errors == 1)
    wait_until(lambda: len(cluster.pieces()) >= 6, "it has been sent")
    assert larder.stats()["cached_files"] == 0
    larder.stop()
    other = cluster.node()
    read_all(other, files)
    assert sources(other) == (3 * SMALL, 2 * MIB)


def test_files_that_wait_for_where_are_not_on_the_disk(origin, tmp_path, cluster):
    def removed_but_open():
        links = []
        for descriptor in os.scandir(f"/proc/{larder.pid}/fd"):
            with contextlib.suppress(OSError):
                links.append(os.readlink(descriptor))
        return [link for link in links
                if link.startswith(str(larder.cache_dir)) and link.endswith("(deleted)")]

    script = tmp_path / "policy.lua"
    script.write_text("""
        function where(file)
          for _ = 1, 1e7 do end
          return "tier"
        end""")
    larder = cluster.node(policy_script=script, cache_size="8M", policy_name="lru")
    for number in range(16):
        contents = put(origin / str(number), MIB)
        assert reread(larder / str(number)) == contents
        assert removed_but_open() == []
    wait_for_stat(larder, "evictions", lambda evictions: evictions > 0)


def test_where_sends_evicted_extents_to_the_tier(origin, tmp_path, cli, cluster):
    contents = put_large(origin / "file", 64 * MIB)
    [server] = cluster.add_servers(1)
    script = tmp_path / "policy.lua"
    script.write_text("")
    larder = cluster.node(policy_script=script, cache_size="32M")
    assert read_at(larder / "file", 56 * MIB, 8 * MIB) == contents[56 * MIB:]
    larder.remount()
    server.flush()
    script.write_text("""
        function howmuch() return 2 end
        function where(file) return file.accesses == 1 and file.size == 4 << 20 and "tier" end""")
    cli("reload", larder.mountpoint)
    wait_until(lambda: len(cluster.pieces()) >= 16, "they have been sent")
    larder.stop()
    other = cluster.node(cache_size="32M")
    assert read_at(other / "file", 56 * MIB, 8 * MIB) == contents[56 * MIB:]
    assert sources(other) == (0, 8 * MIB)


@pytest.mark.parametrize("text", ["a:0", "a:65536", "a:", ":1", "a:1x", "::1", "[::1", "a,A:11211",
                                  "a/b", ",".join(f"h{number}" for number in range(65))])
def test_a_bad_list_of_servers(cli, text):
    assert "tier.servers" in cli("config", "--set", "tier.key_file=key", "--set",
                                 f"tier.servers={text}", status=2).stderr


def test_settings_that_will_not_do(origin, tmp_path, cli, cluster):
    def refusal(**settings):
        options = [f"--set=tier.{name}={value}" for name, value in settings.items()]
        return cli("mount", f"--set=tier.servers={server.address}", *options, origin,
                   tmp_path / "mount", status=2).stderr

    [server] = cluster.add_servers(1)
    key = cluster.key_file
    (tmp_path / "mount").mkdir()
    assert "needs tier.key_file" in refusal(namespace="x")
    assert "tier.namespace" in refusal(key_file=key)
    assert "No such file" in refusal(key_file=tmp_path / "missing", namespace="x")
    assert "not a regular file" in refusal(key_file=origin, namespace="x")
    key.write_bytes(bytes(31))
    assert "32 bytes" in refusal(key_file=key, namespace="x")
    key.chmod(0o640)
    assert "chmod 600" in refusal(key_file=key, namespace="x")
