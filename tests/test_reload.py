"""`larder reload` and SIGHUP."""

import signal

import pytest

from rig.wait import wait_until
from support.files import KIB, MIB, put

pytestmark = pytest.mark.core


@pytest.fixture
def larder(mount, tmp_path):
    larder = mount(start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[cache]\nsize = 64M\n[policy]\nname = lvct\n")
    return larder.start()


@pytest.fixture(params=["command", "signal"])
def reload(request, cli, larder):
    """Puts the text in the config file, reloads, and returns what was said about it."""
    def run(text, status=0):
        larder.config.write_text(text)
        if request.param == "command":
            return cli("reload", larder.mountpoint, status=status).stderr
        known = len(larder.log())
        larder.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded" in larder.log()[known:], "the reload is logged")
        return larder.log()[known:]
    return run


def size_and_policy(larder):
    stats = larder.stats()
    return stats["capacity_bytes"], stats["policy"]


def test_a_new_policy_and_size_keep_the_files(larder, origin, reload):
    put(origin / "file", MIB)
    larder.fetch("file")
    assert "remount" not in reload("[cache]\nsize = 32M\n[policy]\nname = arc\n")
    assert size_and_policy(larder) == (32 * MIB, "arc")
    assert larder.stats()["active_policy"] == "arc"
    assert larder.state("file") == "cached"


@pytest.mark.parametrize("text", ["size = 4M", "size = 64M\nhigh_watermark=6%\nlow_watermark=5%"])
def test_lower_limits_start_a_cleanup(larder, origin, reload, text):
    for number in range(12):
        put(origin / str(number), MIB)
        larder.fetch(str(number))
    reload(f"[cache]\n{text}\n")
    wait_until(lambda: larder.stats()["cached_bytes"] <= 4 * MIB, "the cache has shrunk")
    assert larder.stats()["cached_files"] > 0


def test_a_new_ttl(larder, origin, reload):
    reload("[backing]\nttl = 0\n")
    for size in (KIB, 2 * KIB):
        contents = put(origin / "file", size)
        assert (larder / "file").read_bytes() == contents


@pytest.mark.parametrize("bad", ["[backing]\nttl = soon", "[policy]\nname = best"])
def test_a_bad_config_changes_nothing(larder, reload, bad):
    assert f"{larder.config}:4: " in reload(f"[cache]\nsize = 32M\n{bad}\n", status=2)
    assert size_and_policy(larder) == (64 * MIB, "lvct")


def test_a_missing_config_changes_nothing(cli, larder):
    larder.config.unlink()
    assert "No such file" in cli("reload", larder.mountpoint, status=2).stderr
    assert size_and_policy(larder) == (64 * MIB, "lvct")


def test_flags_still_win(larder, reload):
    larder.arguments = ["--size", "16M"]
    larder.remount()
    assert "--size 16M" in reload("[cache]\nsize = 32M\n[policy]\nname = arc\n")
    assert size_and_policy(larder) == (16 * MIB, "arc")


@pytest.mark.parametrize("size", ["64M", "16M"])
def test_a_flag_that_hides_no_change_is_not_named(larder, reload, size):
    larder.arguments = ["--size", "16M"]
    larder.remount()
    assert "--size" not in reload(f"[cache]\nsize = {size}\n[policy]\nname = arc\n")


def test_a_size_beyond_the_disk_is_warned_of(larder, reload):
    assert "the disk of" not in larder.log()
    assert "cache.size is 1.0 EiB, but the disk of" in reload("[cache]\nsize = 1E\n")
    known = len(larder.log())
    larder.remount()
    assert "cache.size is 1.0 EiB, but the disk of" in larder.log()[known:]


def test_settings_that_need_a_remount_are_named(larder, reload):
    for _ in range(2):
        message = reload("[cache]\nsize = 32M\nverify = always\npassthrough = off\n")
        assert "only with a restart or a remount: cache.verify, cache.passthrough" in message
    assert larder.stats()["capacity_bytes"] == 32 * MIB


def test_a_relative_config_is_found_again(cli, origin, tmp_path):
    (tmp_path / "mount").mkdir()
    (tmp_path / "my.conf").write_text("[cache]\ndir = cache\nsize = 64M\n")
    cli("mount", "-c", "my.conf", origin, "mount", cwd=tmp_path)
    (tmp_path / "my.conf").write_text("[cache]\ndir = cache\nsize = 32M\n")
    assert cli("reload", tmp_path / "mount").stderr == ""
    assert "of 32.0 MiB" in cli("stats", tmp_path / "mount").stdout
    cli("unmount", tmp_path / "mount")


def test_a_config_on_a_hung_mount_does_not_hang_the_daemon(cli, mount, remote, origin):
    (origin / "larder.conf").write_text("[cache]\nsize = 64M\n")
    larder = mount(start=False)
    larder.config = remote.mountpoint / "larder.conf"
    larder.start()
    (origin / "larder.conf").write_text("[cache]\nsize = 32M\n")
    with remote.link.stalled():
        assert "does not answer" in cli("reload", larder.mountpoint, status=1).stderr
        assert "of 64.0 MiB" in cli("stats", larder.mountpoint).stdout
    cli("reload", larder.mountpoint)
    assert larder.stats()["capacity_bytes"] == 32 * MIB
