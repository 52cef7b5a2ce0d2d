"""The files of configs/ and systemd/. They are valid as they stand, for ieee33 in /etc/sda/ieee33.

`sda init` swaps that example's values for the user's, so no second copy with placeholders has to be kept.
"""

import re
from collections.abc import Mapping
from pathlib import Path

_HERE = Path(__file__).resolve().parent
# A wheel has the two folders inside this package; a checkout has them at its top.
_ROOT = _HERE if (_HERE / "configs").is_dir() else _HERE.parents[1]


def examples(swaps: Mapping[str, str]) -> dict[str, str]:
    """Return each file's text by its path in a deployment, with each key of `swaps` replaced."""
    return {
        path.relative_to(base).as_posix(): swapped(path.read_text("utf-8"), swaps)
        for folder, base in (("configs", _ROOT / "configs"), ("systemd", _ROOT))
        for path in sorted((_ROOT / folder).rglob("*"))
        if path.is_file()
    }


def swapped(text: str, swaps: Mapping[str, str]) -> str:
    """In one pass, so that nothing in a user's name or path is replaced in turn."""
    return re.sub("|".join(map(re.escape, swaps)), lambda key: swaps[key[0]], text)
