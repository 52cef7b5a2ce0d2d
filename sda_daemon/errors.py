"""The errors that reach a user. Each says where, what, and how to mend it."""

from collections.abc import Iterable


class InputError(ValueError):
    """A file, setting or argument cannot be used. The command line exits with status 2."""

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = (problems,) if isinstance(problems, str) else tuple(problems)
        more = len(self.problems) - 1
        super().__init__(self.problems[0] + (f" (and {more} more)" if more else ""))


class NoSolutionError(ArithmeticError):
    """No radial state was found whose power flow converges. The command line exits with status 3."""

    @classmethod
    def anywhere_in(cls, network_name: str) -> "NoSolutionError":
        return cls(
            f'network "{network_name}": the power flow converges in no switch state that was tried. '
            "The loads are more than the grid can carry: check their units, the ohms and base_kv"
        )
