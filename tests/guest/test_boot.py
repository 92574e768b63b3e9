"""The fstab lines and the systemd unit, as docs/install.md gives them.

scripts/test-vm runs the tests of each boot by name, and shuts the guest down in between.
"""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from rig import build, mounts
from rig.wait import wait_until
from support import shares
from support.files import MIB, noise, put, reread
from support.processes import User

EXPORT = Path("/export")
BY_FSTAB = Path("/mnt/fast")
BY_UNIT = Path("/mnt/unit")
CACHES = Path("/var/cache/larder")
CONTENTS = noise(2 * MIB, seed=1)

each_mount = pytest.mark.parametrize("top", [BY_FSTAB, BY_UNIT], ids=["fstab", "unit"])


def output_of(*command):
    return subprocess.check_output(command, text=True)


def documented(text):
    """The block of code in the manual that holds the text."""
    blocks = re.findall(r"```\w*\n(.*?)```", (build.ROOT / "docs/install.md").read_text(), re.S)
    return next(block for block in blocks if text in block)


def add_to(path, text):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(text)


def wait_mounted(top):
    wait_until(lambda: mounts.mounted_at(top), f"{top} is mounted", timeout=120)
    assert [entry.type for entry in mounts.mounted_at(top)] == ["fuse.larder"]


def stats(top):
    return json.loads(os.getxattr(top, "user.larder.stats"))


def set_up_the_server():
    put(EXPORT / "file", CONTENTS)
    shares.configure_nfs()
    add_to("/etc/hosts", "127.0.0.1 nas\n")
    add_to("/etc/exports", f"{EXPORT} 127.0.0.1(rw,no_root_squash,no_subtree_check)\n")
    # A server on another machine would be up before the mount, and after the unmount.
    add_to("/etc/systemd/system/nfs-server.service.d/first.conf",
           "[Unit]\nBefore=mnt-nas.mount\n"
           "[Service]\nExecStartPost=-sh -c 'echo Y >/proc/fs/nfsd/v4_end_grace'\n")
    output_of("systemctl", "enable", "nfs-server")


def test_first_boot_follows_the_manual():
    set_up_the_server()
    for path in ("/mnt/nas", BY_FSTAB, BY_UNIT):
        os.mkdir(path)
    add_to("/etc/fstab", documented("x-systemd.requires-mounts-for"))
    # Only the shutdown sends what is written, unless its name ends in .through.
    add_to("/etc/larder/larder.conf", "[write]\nmode = back\ndelay = 1d\nthrough = *.through\n")
    # Two mounts of one backing directory need a cache directory each.
    environment = documented("MOUNTPOINT=").replace(str(BY_FSTAB), str(BY_UNIT))
    environment = environment.replace("OPTIONS=", f"OPTIONS=--cache-dir {CACHES}/unit ")
    add_to("/etc/larder/nas.env", environment)
    output_of("systemctl", "enable", "larder@nas")

    # Notes what the last shutdown left, before the daemons start and take the marks away.
    add_to("/etc/systemd/system/marks.service",
           "[Unit]\nBefore=mnt-nas.mount\n[Install]\nWantedBy=multi-user.target\n"
           "[Service]\nType=oneshot\nStandardOutput=truncate:/run/marks\n"
           f"ExecStartPre=find {EXPORT} -fprint /run/arrived\n"
           f"ExecStart=-find {CACHES} -name clean\n")
    output_of("systemctl", "enable", "marks")
    assert output_of("systemd-analyze", "verify", "--man=no", "larder@nas.service") == ""


@each_mount
def test_second_boot_serves(top):
    wait_mounted(top)
    assert User(5001)(reread, top / "file") == CONTENTS
    wait_until(lambda: os.getxattr(top / "file", "user.larder.state") == b"cached", "it is cached")
    (top / f"{top.name}.through").write_bytes(b"written")
    assert (EXPORT / f"{top.name}.through").read_bytes() == b"written"


def test_second_boot_has_no_ordering_cycle():
    assert "ordering cycle" not in output_of("journalctl", "--boot")


def test_second_boot_reloads_the_unit_and_restarts_a_dead_daemon():
    def daemon():
        return output_of("systemctl", "show", "--value", "-p", "MainPID", "larder@nas").strip()

    def is_active():
        return subprocess.run(["systemctl", "-q", "is-active", "larder@nas"]).returncode == 0

    wait_until(is_active, "the unit has started")
    output_of("systemctl", "reload", "larder@nas")
    first = daemon()
    output_of("systemctl", "kill", "--signal=KILL", "larder@nas")
    wait_until(lambda: daemon() not in (first, "0") and is_active(), "the unit has restarted")
    assert reread(BY_UNIT / "file") == CONTENTS
    wait_until(lambda: os.getxattr(BY_UNIT / "file", "user.larder.state") == b"cached",
               "it is cached")


def test_second_boot_keeps_files_open_through_an_upgrade_and_a_crash():
    def unit():
        return output_of("systemctl", "show", "-p", "MainPID,NRestarts,ActiveState", "larder@nas")

    before, restarts = unit(), {top: stats(top)["restarts"] for top in (BY_FSTAB, BY_UNIT)}
    with open(BY_FSTAB / "file", "rb") as first, open(BY_UNIT / "file", "rb") as second:
        output_of("dpkg", "--install", *Path("/host").glob("*.deb"))
        for top, count in restarts.items():
            assert stats(top)["restarts"] == count + 1
            assert os.readlink(f"/proc/{stats(top)['pid']}/exe") == "/usr/bin/larder"
            os.kill(stats(top)["pid"], signal.SIGKILL)
            wait_until(lambda: stats(top)["restarts"] == count + 2, "a successor answers")
        for file in (first, second):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert file.read() == CONTENTS
    assert unit() == before
    output_of("systemctl", "reload", "larder@nas")


@each_mount
def test_second_boot_leaves_changes_pending(top):
    (top / top.name).write_bytes(CONTENTS)
    assert not (EXPORT / top.name).exists()


@each_mount
def test_third_boot_finds_that_the_shutdown_sent_them(top):
    assert str(EXPORT / top.name) in Path("/run/arrived").read_text().splitlines()
    assert (EXPORT / top.name).read_bytes() == CONTENTS


def test_third_boot_finds_both_caches_marked_clean():
    marked = {Path(line).parent for line in Path("/run/marks").read_text().splitlines()}
    assert len(marked) == 2 and marked == set(CACHES.iterdir())


def test_third_boot_finds_that_the_shutdown_went_well():
    log = output_of("journalctl", "--boot=-1")
    assert "Unmounted mnt-nas.mount" in log
    assert not re.findall(r".*(?:Failed unmounting|timed out|Killing process \d+ .*larder).*", log)


@each_mount
def test_third_boot_serves_from_the_cache(top):
    wait_mounted(top)
    assert reread(top / "file") == CONTENTS
    assert stats(top)["fetched_bytes"] == 0
