"""Reads an MQTT connection a block at a time, on behalf of paho.

paho makes three system calls for each message, and each hands the GIL to a solver thread. It then
spends about as long on the message as the controller does. So the socket is read in blocks here, and
whole QoS 0 messages are cut straight out of them. All other packets are paho's, in their turn.
"""

from collections.abc import Callable

from paho.mqtt.client import Client

READ_BYTES = 16 * 1024  # a whole TLS record, and a few milliseconds of work
_MAX_HEADER_BYTES = 65_539  # the longest topic, its length and a packet id
_PUBLISH_QOS_0, _RETAIN = 0x30, 0x01


class BlockReader:
    """Stands between a client and its socket. `deliver` takes the topic, the payload and the retain flag."""

    def __init__(self, client: Client, deliver: Callable[[bytes, bytes, bool], None]) -> None:
        self.max_payload_bytes = 2**25
        """A longer payload is cut off somewhat past this length, and the rest never fills memory."""
        self.fault: OSError | None = None
        """Why the last read failed. paho keeps no cause."""
        self._client, self._deliver = client, deliver
        self._block, self._taken = b"", 0
        self._may_receive = False
        self._receive = client._sock_recv
        client._sock_recv = self._take  # type: ignore[method-assign]

    def read(self) -> None:
        """Handle one block and no more, so that a flood cannot keep the event loop from its timers."""
        self._may_receive = True
        while self._client.loop_read() == 0 and self._taken < len(self._block):
            if not self._client._in_packet["command"]:
                while self._cut_message():
                    pass

    def _cut_message(self) -> bool:
        """Deliver the next packet if it is a whole QoS 0 PUBLISH (MQTT 3.1.1, sections 2.2.3 and 3.3)."""
        block, at = self._block, self._taken
        if at + 5 > len(block) or block[at] & ~_RETAIN != _PUBLISH_QOS_0:
            return False
        if block[at + 1] < 128:
            body, length = at + 2, block[at + 1]
        else:  # a length of three bytes or more comes out too long for any block
            body, length = at + 3, block[at + 1] - 128 + 128 * block[at + 2]
        payload, end = body + 2 + 256 * block[body] + block[body + 1], body + length
        if not payload <= end <= len(block):
            return False
        self._taken = end
        self._deliver(block[body + 2 : payload], block[payload:end], bool(block[at] & _RETAIN))
        return True

    def _take(self, bufsize: int) -> bytes:
        """What paho reads in place of the socket."""
        if self._taken >= len(self._block):
            self._refill()
        piece = self._block[self._taken : self._taken + bufsize]
        self._taken += len(piece)
        packet = self._client._in_packet
        if piece and len(packet["packet"]) > self.max_payload_bytes + _MAX_HEADER_BYTES:
            packet["to_process"] -= len(piece) - 1
            return piece[:1]  # an empty piece would mean the end of the stream
        return piece

    def _refill(self) -> None:
        if not self._may_receive:
            raise BlockingIOError
        self._may_receive = False
        try:
            self._block, self._taken = self._receive(READ_BYTES), 0
        except BlockingIOError:
            raise
        except OSError as error:
            self.fault = error
            raise
