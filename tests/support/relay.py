"""A TCP relay to a test's broker or station, whose way back can be stalled unnoticed."""

import select
import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, broker, hangs_up_on=None, alter=lambda data: data):
        """It ends a connection whose client sends `hangs_up_on`, as some brokers do with what they forbid.

        `alter` changes what the client sends.
        """
        self._forbidden, self._alter = hangs_up_on, alter
        self.alter_back = lambda data: data  # changes what the client receives
        self.stalled = self.down = False  # while it is down, it ends every connection
        self._broker = broker.host, broker.port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._over.set()
        self._thread.join()
        self._listener.close()

    def _serve(self):
        while not self._over.is_set():
            if select.select([self._listener], [], [], 0.02)[0]:
                client, _ = self._listener.accept()
                with client, socket.create_connection(self._broker) as broker, suppress(OSError):
                    self._pass_on(client, broker)

    def _pass_on(self, client, broker):
        while not self._over.is_set():
            for end in select.select([client] if self.stalled else [client, broker], [], [], 0.02)[0]:
                if end is broker and self.stalled:  # since the wait began
                    continue
                if self.down or not (data := end.recv(65536)):
                    return
                if end is client and self._forbidden and self._forbidden in data:
                    return
                broker.sendall(self._alter(data)) if end is client else client.sendall(self.alter_back(data))
