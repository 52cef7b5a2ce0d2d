"""The socket between the pool and one of its processes. Each message is a length, then plain values."""

import marshal
import socket
import struct
from typing import Any

_LENGTH = struct.Struct("<Q")


class PoolSocket:
    """Both ends are this program, so marshal is safe here; it costs a few microseconds a message."""

    def __init__(self, end: socket.socket) -> None:
        self._socket = end
        self._unread = bytearray()

    def send(self, message: Any, timeout_s: float | None = None) -> None:
        """Send a message. After TimeoutError the channel is of no further use."""
        body = marshal.dumps(message)
        self._socket.settimeout(timeout_s)
        self._socket.sendall(_LENGTH.pack(len(body)) + body)

    def receive(self, timeout_s: float | None = None) -> Any:
        """Return the next message, or None after that long a silence. Raise ConnectionError at the end."""
        self._socket.settimeout(timeout_s)
        while (end := self._end_of_message()) is None:
            try:
                chunk = self._socket.recv(1 << 16)
            except (TimeoutError, BlockingIOError):
                return None
            if not chunk:
                raise ConnectionError("the other end has gone")
            self._unread += chunk
        message = marshal.loads(self._unread[_LENGTH.size : end])
        del self._unread[:end]
        return message

    def close(self) -> None:
        self._socket.close()

    def _end_of_message(self) -> int | None:
        if len(self._unread) < _LENGTH.size:
            return None
        end: int = _LENGTH.size + _LENGTH.unpack_from(self._unread)[0]
        return end if len(self._unread) >= end else None
