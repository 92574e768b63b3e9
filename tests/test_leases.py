"""Backing files on which another process, such as Samba, has a lease."""

import errno
import fcntl
import os
import signal
import time

import pytest

from rig.wait import wait_until
from support.files import KIB, fails_with, opened, put
from support.processes import Background

pytestmark = pytest.mark.core


@pytest.fixture
def leased(origin):
    put(origin / "file", KIB)
    with opened(origin / "file", os.O_RDWR) as descriptor:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # ignored by default
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        yield descriptor


@pytest.mark.parametrize("access", [os.O_RDONLY, os.O_WRONLY])
def test_an_open_waits_until_the_lease_is_given_up(mount, leased, access):
    """That may take longer than backing.timeout, and is no outage."""
    larder = mount(backing_timeout="2s")
    opener = Background(os.open, larder / "file", access)
    wait_until(lambda: fcntl.fcntl(leased, fcntl.F_GETLEASE) != fcntl.F_WRLCK, "the break begins")
    time.sleep(2.5)
    assert opener.is_stuck()
    fcntl.fcntl(leased, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    os.close(opener.result())
    assert larder.stats()["backing_state"] == "up"


def test_an_open_that_must_not_block_does_not(larder, leased):
    with fails_with(errno.EWOULDBLOCK):
        os.open(larder / "file", os.O_RDONLY | os.O_NONBLOCK)
