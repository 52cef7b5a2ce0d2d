"""Answer requests on the socket whose number is the first argument, until it closes."""

import json
import signal
import sys
from multiprocessing.connection import Connection

import numpy as np

from sda_daemon.opendss.session import Session


def serve(connection: Connection, root: str, trusted: bool) -> None:
    """A request is a method's name, its arguments and its time. An answer is JSON, and then the voltages."""
    session, fenced = Session(), False
    try:
        from sda_daemon.opendss.guard import confine

        fenced = confine(root)
    except Exception as error:
        if not trusted:
            connection.send_bytes(json.dumps({"unguarded": str(error)}).encode())
            return
    connection.send_bytes(json.dumps({"verbs": session.verbs(), "fenced": fenced}).encode())
    while True:
        try:
            method, arguments, seconds = json.loads(connection.recv_bytes())
        except (EOFError, OSError):
            return
        signal.alarm(int(seconds) + 2)  # ends this process even if nobody waits for it any longer
        answer = getattr(session, method)(**arguments)
        signal.alarm(0)
        voltages = answer.pop("voltages", np.empty(0))
        connection.send_bytes(json.dumps(answer).encode())
        connection.send_bytes(voltages.tobytes())


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])), sys.argv[2], trusted=sys.argv[3] == "trusted")
