"""A batch of equivalent networks, in the form that workers get it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, Protocol, Self, TypeAlias

from numpy.typing import NDArray

Answer: TypeAlias = tuple[int, ...]
Arrays: TypeAlias = tuple[NDArray[Any], ...]


class Job(ABC):
    """The equivalent networks of some loops. Its structure lasts for many rounds, and its state for one."""

    loops: tuple[int, ...]

    @abstractmethod
    def run(self) -> list[Answer]:
        """Solve each loop. An answer does not depend on the other loops of the batch."""

    @abstractmethod
    def accepts(self, loop: int, answer: Answer) -> bool:
        """Whether an answer from elsewhere is well formed and radial."""

    @abstractmethod
    def structure(self) -> Arrays: ...

    @abstractmethod
    def state(self) -> Arrays: ...

    @classmethod
    @abstractmethod
    def checked(cls, structure: Arrays, state: Arrays, loops: tuple[int, ...]) -> Self:
        """Rebuild a job, or raise ValueError. Compiled code checks no bounds, so this must check them all."""

    def only(self, loops: Sequence[int]) -> Self:
        part = copy(self)
        part.loops = tuple(loops)
        return part


class Workers(Protocol):
    """Where equivalent networks get solved."""

    @property
    def trusted(self) -> bool:
        """If not, the solver ends with a round of its own, so that a poor answer can hide no gain."""

    def solve(self, job: Job) -> list[Answer]: ...


class _Inline:
    trusted = True

    def solve(self, job: Job) -> list[Answer]:
        return job.run()


INLINE: Workers = _Inline()


class UntilAbandoned:
    """Solves here, a few loops at a time, and finds nothing more once the flag is raised."""

    trusted = True
    _AT_ONCE = 4

    def __init__(self, abandoned: NDArray[Any]) -> None:
        self._abandoned = abandoned

    def solve(self, job: Job) -> list[Answer]:
        answers: list[Answer] = []
        while len(answers) < len(job.loops) and not self._abandoned[0]:
            answers += job.only(job.loops[len(answers) : len(answers) + self._AT_ONCE]).run()
        return answers + [()] * (len(job.loops) - len(answers))


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(f"malformed job: {problem}")


def require_kinds(arrays: Arrays, kinds: str) -> None:
    """Check the arrays against numpy's letters: b for truth values, i whole, f real and c complex numbers."""
    require("".join(array.dtype.kind for array in arrays) == kinds, "not the arrays of its kind")
