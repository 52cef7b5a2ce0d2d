"""Users' text on a terminal or in a log."""


def printable(text: str) -> str:
    """Escape what could forge a line or steer a terminal. Ids and reasons come from outside."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def never_a_formula(text: str) -> str:
    """For a cell of a spreadsheet."""
    return f"'{text}" if text.startswith(("-", "=", "+", "@")) else text
