"""Programs that handle signals, while they wait for the backing mount."""

import select
import signal
import subprocess
import sys
import time

import pytest

from rig.sshfs import UNCACHED
from rig.wait import PATIENCE, wait_until
from support.files import KIB, put

PROGRAM = """
import ctypes, os, signal, sys
libc = ctypes.CDLL(None)
for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
    signal.signal(number, lambda number, frame: os.write(1, b"handled "))
descriptor = os.open(sys.argv[1], os.O_RDWR)
{before}
print("ready", flush=True)
sys.stdin.readline()
{call}
sys.stdin.readline()  # an exit would remove the handlers
"""

# Python would repeat a call after EINTR, so fsync and read are libc's own.
CALLS = {
    "write": ("", "os.write(descriptor, b'checkpoint')"),
    "fsync": ("os.write(descriptor, b'checkpoint')", "assert libc.fsync(descriptor) == 0"),
    "close": ("os.write(descriptor, b'checkpoint')", "os.close(descriptor)"),
    "mkdir": ("", "os.mkdir(sys.argv[1] + '.d')"),
    "read": ("", "assert libc.read(descriptor, ctypes.create_string_buffer(10), 10) == 10"),
}


def start(cleanup, source, path):
    program = subprocess.Popen(["env", "--default-signal", sys.executable, "-c", source, path],
                               stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    cleanup.enter_context(program)
    cleanup.callback(program.kill)
    assert program.stdout.readline() == b"ready\n"
    return program


def go_until_stuck(program, link):
    before = link.requests
    program.stdin.write(b"go\n")
    wait_until(lambda: link.requests > before, "the program waits for the link")


@pytest.mark.parametrize("name", CALLS)
def test_a_handled_signal_does_not_fail_a_slow_call(origin, sshfs, mount, cleanup, name):
    remote = sshfs(*UNCACHED, "sshfs_sync")  # or a write would not wait
    put(origin / "file", 100 * KIB)
    larder = mount(remote, backing_ttl="1h", backing_timeout="1h")
    before, call = CALLS[name]
    program = start(cleanup, PROGRAM.format(before=before, call=call), larder / "file")
    with remote.link.stalled():
        go_until_stuck(program, remote.link)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
            program.send_signal(number)
        time.sleep(1)  # for larder to see the signals
        assert not select.select([program.stdout], [], [], 0)[0], "the call has returned"
    program.stdin.write(b"end\n")
    assert program.wait(PATIENCE) == 0
    assert program.stdout.read() == b"handled " * 3
    if name in ("write", "fsync", "close"):
        assert (origin / "file").read_bytes().startswith(b"checkpoint")


def test_ctrl_c_gets_python_out_of_a_hung_mount(origin, remote, mount, cleanup):
    put(origin / "file", KIB)
    larder = mount(remote, backing_timeout="1h")
    source = "import os, sys; os.write(1, b'ready\\n'); input(); open(sys.argv[1]).read()"
    program = start(cleanup, source, larder / "file")
    with remote.link.stalled():
        go_until_stuck(program, remote.link)
        program.send_signal(signal.SIGINT)
        assert program.wait(PATIENCE) == -signal.SIGINT
