"""Cuts the bytes from a broker into packets (MQTT 3.1.1, sections 2.2 and 3.3), a block at a time.

paho makes three system calls for each message, and each hands the GIL to a solving thread. That costs a
third of the daemon's intake, and paho would hold a payload of any size. So messages are cut out here.
"""

from collections.abc import Callable

_PUBLISH, _QOS, _RETAIN = 3, 0x06, 0x01
_MAX_HEADER_BYTES = 65_539  # the longest topic, its length and a packet id


class PacketReader:
    """`on_message` takes a topic, a payload, the retain flag, and the packet id to acknowledge or 0.

    `on_packet` takes every other packet, whole. A payload that is longer than `max_payload_bytes` is
    cut off somewhat past that length, and the rest never fills memory.
    """

    def __init__(
        self,
        on_message: Callable[[str, bytes, bool, int], None],
        on_packet: Callable[[bytes], None],
        max_payload_bytes: int,
    ) -> None:
        self._on_message, self._on_packet = on_message, on_packet
        self._max_bytes = max_payload_bytes + _MAX_HEADER_BYTES + 1
        self._begun = bytearray()  # the start of a packet,
        self._lacking = 0  # and how much more of it is needed; negative for what is to be passed over

    def feed(self, data: bytes) -> None:
        """Hand on each packet that these bytes complete. Raises ValueError if they are not MQTT."""
        if self._lacking > len(data):
            self._begun += data
            self._lacking -= len(data)
            return
        at, data = max(-self._lacking, 0), b"".join((self._begun, data))
        size = len(data)
        while at + 2 <= size:
            body, length = at + 2, data[at + 1] & 127
            while data[body - 1] > 127 and body < size:
                length, body = length | (data[body] & 127) << 7 * (body - at - 1), body + 1
                if body - at > 5:
                    raise ValueError("what it sends is not MQTT")
            end = body + min(length, self._max_bytes)
            if data[body - 1] > 127 or end > size:
                self._begun, self._lacking = bytearray(data[at:]), end - size
                return
            if (kind := data[at]) >> 4 == _PUBLISH:
                topic_end = body + 2 + int.from_bytes(data[body : body + 2])
                payload = topic_end + 2 if kind & _QOS else topic_end
                topic = data[body + 2 : topic_end].decode(errors="replace")
                number = int.from_bytes(data[topic_end:payload])
                self._on_message(topic, data[payload:end], bool(kind & _RETAIN), number)
            else:
                self._on_packet(data[at:end])
            at = body + length
        self._begun, self._lacking = bytearray(data[at:]), min(size - at, 0)
