"""The state in a daemon's own folder beside that in etcd: which of the two counts, and what it lacks."""

from dataclasses import replace
from enum import Enum, auto

from sda_daemon.control import Memory, Mode
from sda_daemon.service.standby.shared_state import Head, State, Term


class Verdict(Enum):
    """Which state counts, where a daemon's folder and etcd each have one."""

    SHARED = auto()  # etcd's
    OWN = auto()  # the folder's, if this daemon is elected
    NEITHER = auto()  # a person must decide


def judge(own: set[str], origin: str | None, theirs: set[str], head: Head | None) -> Verdict:
    """`own` and `theirs` are the `entered` of the two. `origin` names the state that ours is a copy of."""
    if head is None:
        return Verdict.OWN
    lineage, _, serial = (origin or "").partition(" ")
    if lineage == head.lineage:  # etcd is behind its copy only if it was restored from a backup
        return Verdict.SHARED if head.serial >= int(serial) else Verdict.OWN
    return Verdict.SHARED if own <= theirs else Verdict.OWN if theirs <= own else Verdict.NEITHER


def entered(memory: Memory, hold: str | None) -> set[str]:
    """What people have told a daemon, or rely on, and what nothing in the field would bring back."""
    return {
        *(f"the tag of {each.owner} on {each.branch}" for each in memory.tags),
        *(f"the user {each.name}" for each in memory.users),
        *(f"the position of {each.branch}" for each in memory.manual_entries),
        *(f"the fault behind {each.breaker}" for each in memory.faults),
        *(f"the outage {each.order.id}" for each in memory.outages),
        *(f"the order {each.id}" for each in memory.orders if each.state == "running"),
        *([f"the loop of {memory.intent.tie}"] if memory.intent else ()),
        *([f"the mode {memory.mode}"] if memory.mode else ()),
        *(["an emergency stop"] if memory.stopped_since is not None and hold is None else ()),
    }


class OwnCopy:
    def __init__(self, origin: str | None, folder: str) -> None:
        self.origin = origin  # of the state that the controller started from, or last wrote
        self._folder = folder
        self.agree(None)

    def agree(self, followed: Head | None) -> None:
        """From now on the folder holds what etcd does: a copy of this state, or what it writes itself."""
        self.followed, self.origin = followed, followed.origin if followed else self.origin
        self.verdict, self.unshared = Verdict.SHARED, set[str]()
        self._overtaken = False  # another has worked on from an older state, so serial numbers say nothing

    def compare(self, own: set[str], state: State | None, another_commands: bool) -> Memory | None:
        """Reach a verdict, given what is `entered` in the folder. Return the memory that etcd has."""
        theirs, head, self.followed = state and Memory.decode(state.memory), state and state.head, None
        shared = entered(theirs, head.hold) if head and theirs else set()
        if head and another_commands and judge(own, self.origin, shared, head) is Verdict.OWN:
            self._overtaken = True
        self.verdict = judge(own, None if self._overtaken else self.origin, shared, head)
        self.unshared = own - shared if state and self.verdict is not Verdict.SHARED else set()
        return theirs

    def has_other_model(self, state: State | None, model: str) -> bool:
        """A commander that is restarted may bring a new one, as a daemon alone may."""
        if state is None or self.verdict is not Verdict.SHARED:
            return False
        return state.head.model != model and state.head.folder != self._folder

    def inherited(self, theirs: Memory, state: State, mode: Mode, model: str) -> tuple[Memory, str | None]:
        """The last commander's state, and why it is in doubt. A takeover never changes the mode."""
        kept = theirs.mode or state.head.configured_mode
        if state.head.folder != self._folder and (theirs.mode or kept != mode):
            theirs = replace(theirs, mode=kept, configured_mode=mode)
        other_model = "this daemon has another network file than the last commander had"
        return theirs, other_model if self.has_other_model(state, model) else None

    def in_place_of(self, theirs: Memory | None, own: Memory, term: Term) -> tuple[Memory, str | None]:
        """The folder's state, and why it is in doubt. Every command that was sent counts."""
        sent = sorted({*own.operations, *(theirs.operations if theirs else ())}, key=lambda each: each.at)
        if self.origin:
            term.follow_on(self.origin)
        lost = "etcd has lost the newest state, and this daemon has only its copy of that"
        return replace(own, operations=tuple(sent)), self.origin and lost
