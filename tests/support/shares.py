"""A directory served over NFS or SMB on loopback, and mounted. For the guest of scripts/test-vm."""

import contextlib
import functools
import itertools
import os
import subprocess
import time
import uuid
from pathlib import Path

from rig import mounts
from rig.wait import wait_until

KINDS = ("nfs3", "nfs4", "smb")

NFS_VERSIONS = {"nfs3": "3", "nfs4": "4.2"}

# Like the suite's sshfs, the clients cache no names or attributes unless a test's options say so.
NFS_UNCACHED = ("actimeo=0", "lookupcache=none")
SMB_UNCACHED = ("actimeo=0", "closetimeo=0")

# SMB carries no modes. Both ends make up the one that the tests' umask gives a new file.
SMB_MODE = "file_mode=0644"

NFS_CONF = """\
[nfsd]
host = 127.0.0.1
threads = 4
"""

SMB_CONF = """\
[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = 445
create mask = 0644
map archive = no
acl allow execute always = yes
load printers = no
disable spoolss = yes
include = /etc/samba/shares.conf
"""
SMB_SHARES = Path("/etc/samba/shares.conf")
SMB_PASSWORD = "made-up"

smb_numbers = itertools.count()


def run(*command, **options):
    subprocess.run(command, check=True, **options)


def require_guest():
    in_guest = any(entry.type == "9p" for entry in mounts.mounted_at(Path("/host")))
    assert in_guest, "This rewrites the system's configuration. Run it with scripts/test-vm."


def configure_nfs():
    require_guest()
    Path("/etc/nfs.conf").write_text(NFS_CONF)


@functools.cache
def start_nfs():
    configure_nfs()
    run("systemctl", "start", "nfs-server", "rpc-statd")
    # No client has locks to reclaim, so there is no call to refuse opens for 90 seconds.
    grace_has_ended = Path("/proc/fs/nfsd/v4_end_grace")
    if grace_has_ended.read_text() != "Y\n":
        grace_has_ended.write_text("Y")


@functools.cache
def start_samba():
    require_guest()
    Path("/etc/samba/smb.conf").write_text(SMB_CONF)
    if not SMB_SHARES.exists():
        run("smbpasswd", "-s", "-a", "root", input=f"{SMB_PASSWORD}\n" * 2, text=True,
            stdout=subprocess.DEVNULL)
        SMB_SHARES.touch()
    run("systemctl", "start", "smbd")


def flush_exports():
    """Has the NFS server close the files that it keeps, and let go of what it no longer exports.

    The kernel postpones a flush that comes within a second of the last, and each by a second more.
    """
    last_flush = Path("/proc/net/rpc/nfsd.export/flush")
    wait_until(lambda: time.time() > int(last_flush.read_text()) + 2, "a flush takes effect")
    run("exportfs", "-f")


@contextlib.contextmanager
def nfs_export(directory, options):
    start_nfs()
    export = f"127.0.0.1:{directory}"
    # Every export gets an fsid of its own, or the clients would share their caches.
    defaults = ["rw", "no_root_squash", "no_subtree_check"]
    if not any(option.startswith("fsid=") for option in options):
        defaults.append(f"fsid={uuid.uuid4()}")
    run("exportfs", "-o", ",".join((*defaults, *options)), export)
    try:
        yield export
    finally:
        run("exportfs", "-u", export)


@contextlib.contextmanager
def smb_share(directory, settings):
    start_samba()
    name = f"share-{os.getpid()}-{next(smb_numbers)}"
    section = "\n".join((f"[{name}]", f"path = {directory}", "read only = no", *settings, ""))
    SMB_SHARES.write_text(SMB_SHARES.read_text() + section)
    try:
        yield f"//127.0.0.1/{name}"
    finally:
        SMB_SHARES.write_text(SMB_SHARES.read_text().replace(section, ""))


def nfs_options(kind, options=()):
    return (f"vers={NFS_VERSIONS[kind]}", *(options or NFS_UNCACHED))


@contextlib.contextmanager
def client(filesystem, source, mountpoint, options):
    mountpoint.mkdir(exist_ok=True)
    run("mount", "-t", filesystem, "-o", ",".join(options), source, mountpoint)
    try:
        yield mountpoint
    finally:
        if mounts.mounted_at(mountpoint):
            run("umount", "--lazy", "--no-canonicalize", "--internal-only", mountpoint)


@contextlib.contextmanager
def mounted(kind, directory, mountpoint, options=(), serve=()):
    """`kind` is one of KINDS, or smb3 for SMB under the type smb3 instead of cifs.

    `options` are for the client, in place of those that turn its caches off. `serve` holds
    options of exports(5), or lines of smb.conf(5).
    """
    if kind in NFS_VERSIONS:
        server, filesystem = nfs_export(directory, serve), "nfs"
        options = nfs_options(kind, options)
    else:
        server, filesystem = smb_share(directory, serve), {"smb": "cifs", "smb3": "smb3"}[kind]
        # A new connection gets a new smbd, which has read the new share's section.
        options = ("user=root", f"pass={SMB_PASSWORD}", "nosharesock", SMB_MODE,
                   *(options or SMB_UNCACHED))
    with server as source, client(filesystem, source, mountpoint, options):
        yield mountpoint


def drop_inodes():
    """Has the kernel forget every name and inode that is not in use, as it does to free memory."""
    require_guest()
    os.sync()
    for _ in range(2):  # the first pass only ages what was used lately
        Path("/proc/sys/vm/drop_caches").write_text("2")
