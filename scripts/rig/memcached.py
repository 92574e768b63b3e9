"""A memcached server on loopback, and a look at what it holds."""

import contextlib
import os
import signal
import socket
import subprocess
from pathlib import Path
from typing import Iterator, Self, Sequence
from urllib.parse import unquote

from .wait import PATIENCE, wait_until


class Memcached:
    """Our child, on a port of its own choosing, to which it returns if it is started again."""

    def __init__(self, port_file: Path, options: Sequence[str] = ()) -> None:
        self.port_file = port_file
        self.options = list(options)
        self.port = -1
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    def start(self) -> Self:
        self.port_file.unlink(missing_ok=True)
        # As root, it would otherwise change its user, and so outlive a parent that is killed.
        user = ["-u", "root"] if os.geteuid() == 0 else []
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", "memcached", "-l", "127.0.0.1", "-U", "0",
             "-p", str(self.port), "-t", "1", "-m", "512", *user, *self.options],
            env=os.environ | {"MEMCACHED_PORT_FILENAME": str(self.port_file)},
            start_new_session=True)
        try:
            wait_until(self.port_file.exists, "memcached listens")
        except BaseException:
            self.kill()
            raise
        self.port = int(self.port_file.read_text().split()[-1])
        return self

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    @contextlib.contextmanager
    def hung(self) -> Iterator[None]:
        """The kernel goes on accepting its connections."""
        assert self.process
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def ask(self, request: bytes, end: bytes = b"\r\n") -> bytes:
        with socket.create_connection(("127.0.0.1", self.port), PATIENCE) as connection:
            connection.sendall(request + b"\r\n")
            reply = b""
            while not reply.endswith(end) and not reply.startswith(b"BUSY"):
                more = connection.recv(1 << 20)
                if not more:
                    raise ConnectionError(f"memcached hung up after {reply[:100]!r}")
                reply += more
            return reply

    def stats(self) -> dict[str, str]:
        lines = self.ask(b"stats", b"END\r\n").decode().splitlines()[:-1]
        return {line.split()[1]: line.split()[2] for line in lines}

    def keys(self) -> list[str]:
        def dump() -> bytes:
            reply = self.ask(b"lru_crawler metadump hash", b"END\r\n")
            return b"" if reply.startswith(b"BUSY") else reply

        lines = wait_until(dump, "memcached lists its items").decode().splitlines()[:-1]
        return [unquote(line.split()[0].removeprefix("key=")) for line in lines]

    def get(self, key: str) -> bytes:
        """Empty if there is none."""
        reply = self.ask(f"get {key}".encode(), b"END\r\n")
        return reply.partition(b"\r\n")[2].removesuffix(b"\r\nEND\r\n")

    def set(self, key: str, value: bytes) -> None:
        assert self.ask(f"set {key} 0 0 {len(value)}\r\n".encode() + value) == b"STORED\r\n"

    def items(self) -> dict[str, bytes]:
        return {key: self.get(key) for key in self.keys()}

    def flush(self) -> None:
        for key in self.keys():
            self.ask(f"delete {key}".encode())


def make_key_file(path: Path) -> Path:
    path.touch(0o600)
    path.write_bytes(os.urandom(32))
    return path
