"""Names in the engine's commands."""

import re


def quoted_name(name: str) -> str:
    """The name as one word for the engine's parser, which has five pairs of quotes."""
    if re.fullmatch(r"[\w.-]+", name):
        return name
    start, end = next(
        (pair for pair in (('"', '"'), ("'", "'"), ("[", "]"), ("{", "}")) if pair[1] not in name), ("(", ")")
    )
    return start + name + end
