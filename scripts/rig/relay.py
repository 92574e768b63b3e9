"""An HTTP relay on the loopback that counts requests and bytes, and can delay, limit and stall.

It is a process of its own, so that a caller who is stuck on a mount cannot hold it up. Its
settings and counts are in a file that both processes map.
"""

import contextlib
import ctypes
import mmap
import re
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from io import BufferedReader
from pathlib import Path
from typing import Iterator

from . import markers
from .shared import create_shared

LOOPBACK = "127.0.0.1"
# LIST is S3's GET of a bucket. WebDAV lists and stats with PROPFIND.
METHODS = ("GET", "HEAD", "LIST", "PROPFIND", "PUT", "POST", "DELETE", "MOVE", "OTHER")
PIECE = 256 << 10


class Control(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in
                ("delay", "bandwidth", "stalled", "held_methods", "bytes_up", "bytes_down",
                 *METHODS)]


class Relay:
    """Stands in front of a server's port. Starts with no delay and no limit.

    With `buckets`, the directory that an S3 server serves, it answers for directory markers.
    """

    def __init__(self, control_file: Path, server_port: int, buckets: Path | None = None) -> None:
        self._control = create_shared(control_file, Control)
        with socket.create_server((LOOPBACK, 0), backlog=256) as listener:
            self.url = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, control_file, str(listener.fileno()),
                 str(server_port), buckets or ""],
                cwd=Path(__file__).parents[1], stdin=subprocess.PIPE,
                pass_fds=[listener.fileno()], start_new_session=True)

    def close(self) -> None:
        self._process.communicate()

    def shape(self, delay: float = 0, bandwidth: float = 0) -> None:
        """In seconds for each request, and in bytes a second down all connections (0: no limit)."""
        self._control.delay = round(delay * 1e9)
        self._control.bandwidth = round(bandwidth)

    @contextlib.contextmanager
    def stalled(self) -> Iterator[None]:
        """Nothing passes in either direction."""
        self._control.stalled = 1
        try:
            yield
        finally:
            self._control.stalled = 0

    @contextlib.contextmanager
    def holding(self, method: str) -> Iterator[None]:
        """Requests of one method wait, as if the server took long over them."""
        self._control.held_methods = 1 << METHODS.index(method)
        try:
            yield
        finally:
            self._control.held_methods = 0

    @property
    def requests(self) -> Counter[str]:
        """By method, including those that are being held back."""
        return +Counter({method: getattr(self._control, method) for method in METHODS})

    @property
    def bytes_up(self) -> int:
        """Of the bodies of PUT requests."""
        return int(self._control.bytes_up)

    @property
    def bytes_down(self) -> int:
        """Of the bodies of answers to GET, as far as they were sent before the client hung up."""
        return int(self._control.bytes_down)


class Wire:
    """What the connections in the relay's process share."""

    def __init__(self, control: Control, buckets: Path | None) -> None:
        self.control = control
        self.buckets = buckets
        self.lock = threading.Lock()
        self.free_at = 0.0

    def count(self, field: str, amount: int) -> None:
        with self.lock:
            setattr(self.control, field, getattr(self.control, field) + amount)

    def await_passage(self, method_bit: int = 0) -> None:
        while self.control.stalled or self.control.held_methods & method_bit:
            time.sleep(0.005)

    def pace(self, size: int) -> None:
        if not (bandwidth := self.control.bandwidth):
            return
        with self.lock:
            now = time.monotonic()
            # The allowance of 5 ms makes up for sleeps that overrun.
            self.free_at = due = max(self.free_at, now - 0.005) + size / bandwidth
        time.sleep(max(due - now, 0))


def method_of(head: bytes) -> str:
    method, target = head.decode("latin-1").split()[:2]
    if method == "GET" and re.search(r"[?&](prefix|delimiter|list-type)=", target):
        return "LIST"
    return method if method in METHODS else "OTHER"


def read_head(stream: BufferedReader) -> bytes:
    """Empty if the connection has ended."""
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (line := stream.readline()):
            return b""
        head += line
    return head


class Connection:
    """No client here pipelines, so whatever the server sends answers the latest request."""

    def __init__(self, wire: Wire, client: socket.socket, server_port: int) -> None:
        self.wire = wire
        self.client = client
        self.server = socket.create_connection((LOOPBACK, server_port))
        self.method = ""
        self.expects_head = False
        for end in (self.client, self.server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Megabytes could otherwise count as sent that never left the relay.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, PIECE)

    def run(self) -> None:
        answers = threading.Thread(target=self.pass_answers, daemon=True)
        answers.start()
        with self.client, self.server, self.client.makefile("rb") as stream:
            with self.hanging_up():
                while head := read_head(stream):
                    self.pass_request(head, stream)
            answers.join()

    @contextlib.contextmanager
    def hanging_up(self) -> Iterator[None]:
        with contextlib.suppress(OSError):
            yield
        for end in (self.client, self.server):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def pass_request(self, head: bytes, stream: BufferedReader) -> None:
        self.method, self.expects_head = method_of(head), True
        self.wire.count(self.method, 1)
        time.sleep(self.wire.control.delay / 1e9)
        self.wire.await_passage(1 << METHODS.index(self.method))
        if self.wire.buckets and (answer := markers.answer(self.wire.buckets, head)):
            self.client.sendall(answer)
            return
        self.server.sendall(head)
        if length := re.search(rb"(?im)^content-length: *(\d+)", head):
            self.pass_body(stream, int(length[1]))
        elif re.search(rb"(?im)^transfer-encoding: *chunked", head):
            while line := stream.readline():
                self.server.sendall(line)
                self.pass_body(stream, size := int(line.split(b";")[0], 16))
                self.server.sendall(stream.readline())
                if not size:
                    break

    def pass_body(self, stream: BufferedReader, size: int) -> None:
        while size and (piece := stream.read(min(size, PIECE))):
            self.wire.await_passage()
            self.wire.count("bytes_up", len(piece) if self.method == "PUT" else 0)
            self.server.sendall(piece)
            size -= len(piece)

    def pass_answers(self) -> None:
        with self.hanging_up(), BufferedReader(self.server.makefile("rb", 0), PIECE) as stream:
            while stream.peek(1):
                is_head, self.expects_head = self.expects_head, False
                piece = read_head(stream) if is_head else stream.read1(PIECE)
                self.wire.await_passage()
                self.wire.pace(len(piece))
                if self.method == "GET" and not is_head:
                    self.wire.count("bytes_down", len(piece))
                self.client.sendall(piece)


def serve(wire: Wire, listener: socket.socket, server_port: int) -> None:
    while True:
        connection = Connection(wire, listener.accept()[0], server_port)
        threading.Thread(target=connection.run, daemon=True).start()


def main(control_file: str, listener: str, server_port: str, buckets: str) -> None:
    """Runs until its standard input is closed."""
    with open(control_file, "r+b") as file:
        wire = Wire(Control.from_buffer(mmap.mmap(file.fileno(), 0)),
                    Path(buckets) if buckets else None)
    threading.Thread(target=serve, daemon=True,
                     args=(wire, socket.socket(fileno=int(listener)), int(server_port))).start()
    sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])
