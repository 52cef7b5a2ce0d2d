"""A pandas DataFrame in place of a table's file. It is read as that file would be."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sda_daemon.errors import InputError


def is_data_frame(source: object) -> bool:
    return hasattr(source, "to_csv") and hasattr(source, "columns")


@contextmanager
def as_file(frame: Any) -> Iterator[Path]:
    """An index that is more than a count of the rows becomes the first column."""
    with tempfile.TemporaryDirectory() as folder:
        path, index = Path(folder, "DataFrame.csv"), frame.index
        is_count = index.name is None and index.dtype.kind in "iu"
        frame.to_csv(
            path, index=not is_count, index_label=index.name or ("time" if index.dtype.kind == "M" else "id")
        )
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), "the DataFrame")) from None
