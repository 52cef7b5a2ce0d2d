"""What a broker cannot do. MQTT 3.1.1 has no word for it: the broker hangs up, or says nothing."""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import Callable

from sda_daemon.protocol.topics import Topics
from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.mqtt.connection import DOTS_REMEDY, BrokerError, Connection

LOSES_DOTS = f"the broker loses topics with a dot, and this grid has ids with one; {DOTS_REMEDY}"
_ECHO_S = 2.0


class Refusals:
    """Learns which of the messages that we can do without the broker answers by hanging up.

    A message is refused if two connections end while one like it is the largest unacknowledged.
    From then on, only one of its kind that is under half its size is offered.
    """

    def __init__(self) -> None:
        self.refused: dict[str, int] = {}  # by kind of message, the size in bytes
        self._suspected: dict[str, int] = {}
        self._largest_taken: defaultdict[str, int] = defaultdict(lambda: -1)
        self._unacknowledged: list[tuple[int, str]] = []

    def allow(self, kind: str, size: int) -> bool:
        return 2 * size < self.refused.get(kind, math.inf)

    def known(self, kind: str) -> bool:
        """Whether the broker has taken or refused a message of this kind."""
        return kind in self.refused or self._largest_taken[kind] >= 0

    def sent(self, kind: str, size: int) -> Callable[[], None]:
        """Note a message, and return what to call when it is acknowledged."""
        self._unacknowledged.append((size, kind))

        def acknowledged() -> None:
            self._unacknowledged.remove((size, kind))
            self._largest_taken[kind] = max(self._largest_taken[kind], size)
            if 2 * size > self._suspected.get(kind, math.inf):
                del self._suspected[kind]

        return acknowledged

    def connection_lost(self) -> None:
        if untried := [
            (size, kind) for size, kind in self._unacknowledged if size > self._largest_taken[kind]
        ]:
            size, kind = max(untried)
            if self._suspected.pop(kind, None) is None:
                self._suspected[kind] = size
            else:
                self.refused[kind] = size
        self._unacknowledged = []


async def loses_dots(broker: Broker, topics: Topics) -> bool | None:
    """Try a topic with a dot, and then one without. None if neither comes back, as under an older ACL."""
    if await _comes_back(broker, topics.every("probe"), topics.of("probe", "a.b")):
        return False
    every, plain = (name.replace(".", "%2E") for name in (topics.every("probe"), topics.of("probe", "a")))
    return await _comes_back(broker, every, plain) or None


async def _comes_back(broker: Broker, wanted: str, topic: str) -> bool:
    """On a connection of its own, which the broker is free to drop."""
    back = asyncio.Event()
    with contextlib.suppress(BrokerError, TimeoutError):
        async with Connection(
            broker.beside("probe"), lambda heard, *_: back.set() if heard == topic else None
        ) as link:
            await link.listen(wanted)
            link.send(topic, b"{}")
            await asyncio.wait_for(link.unless_lost(back.wait()), _ECHO_S)
    return back.is_set()
