"""Hears a daemon say that it is ready, as systemd does."""

import socket
import weakref


class Readiness:
    """Listens for as long as it exists, since a daemon warns of a notice that nobody takes."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        weakref.finalize(self, self._socket.close)
        self._socket.bind("")  # the kernel picks an abstract name
        self._notices: list[bytes] = []

    @property
    def environment(self) -> dict[str, str]:
        return {"NOTIFY_SOCKET": "@" + self._socket.getsockname()[1:].decode()}

    def notices(self) -> list[bytes]:
        """All that the daemon has said so far."""
        try:
            while True:
                self._notices.append(self._socket.recv(4096))
        except BlockingIOError:
            return self._notices

    def heard(self) -> bool:
        return b"READY=1" in self.notices()
