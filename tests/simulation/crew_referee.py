"""Judges the commands of an order whose crews cannot be trusted. Nothing here comes from the daemon."""

from collections import Counter

from tests.simulation.referee import BreachError

SHOWN_A, SHOWN_SHARE = 10.0, 0.25
"""A head's current shows that the grid is not as reported if it is off by more than both."""


class CrewReferee:
    def __init__(self, wiring):
        self.wiring, self.tally = wiring, Counter()
        self.untold = set()  # the switches that are not as the crews have said
        self.may_be_dark = set()  # by the order

    def judge(self, switch):
        wiring, told = self.wiring, self.wiring.closed ^ self.untold
        self.tally["commands"] += 1
        if why := self._breach(told, switch):
            raise BreachError("rule 1", why)
        if why := self._breach(wiring.closed, switch):
            true, expected = wiring.flow(wiring.closed)[1], wiring.flow(told)[1]
            for k in self._heads_at(switch, told):
                a, b = true.get(k, 0), expected.get(k, 0)
                if abs(a - b) > max(SHOWN_A, SHOWN_SHARE * max(a, b)):
                    raise BreachError("meters", f"{why}, though {k} carried {a:.0f} A for {b:.0f} A")
            self.tally["commands misled by a crew, with no sign on the meters"] += 1

    def _heads_at(self, switch, closed):
        """Those of its own feeders. What another feeder draws says nothing of this one's switches."""
        actual, self.wiring.closed = self.wiring.closed, closed
        buses, self.wiring.closed = self.wiring.feeders_at(switch), actual
        return [k for k in self.wiring.heads if buses & set(self.wiring.ends[k])]

    def _breach(self, closed, switch):
        before, after = (self.wiring.flow(each)[0].keys() for each in (closed, closed ^ {switch}))
        if unnamed := (before ^ after) - self.may_be_dark:
            return f"moving {switch} changes the supply of {sorted(unnamed)}"
        return None
