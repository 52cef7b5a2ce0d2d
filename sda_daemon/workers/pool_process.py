"""One process of the pool: it loads the solver, says so, and answers batches until its parent ends."""

import os
import socket
import sys
import threading
from contextlib import suppress

from sda_daemon.workers.pool_socket import PoolSocket


def serve(channel: PoolSocket) -> None:
    """Answer each batch. A structure is sent once, and holds for the batches after it."""
    from sda_daemon.solver import warm_up
    from sda_daemon.workers import wire

    warm_up()
    channel.send([])
    structure = b""
    while True:
        new_structure, state, loops = channel.receive()
        structure = new_structure or structure
        channel.send([tuple(map(int, answer)) for answer in wire.decode(structure, state, loops).run()])


def _exit_with_parent() -> None:
    # The parent holds the other end of stdin and never writes, so this returns when it dies, however it does.
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(ConnectionError):
        serve(PoolSocket(socket.socket(fileno=int(sys.argv[1]))))
