"""The journal's entries as CSV, for a spreadsheet."""

import csv
import io
import json
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from sda_daemon.text import never_a_formula, printable


def as_csv(entries: Iterable[dict[str, Any]]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["id", "time", "kind", "text", "details"])
    for entry in entries:
        time = datetime.fromtimestamp(entry["ts"], UTC).isoformat(timespec="milliseconds")
        sentence = never_a_formula(printable(entry["text"]))
        writer.writerow([entry["id"], time, entry["kind"], sentence, json.dumps(entry["details"])])
    return text.getvalue()
