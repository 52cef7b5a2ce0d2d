"""The cheapest way through time among given states, where going from one to another has a cost."""

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Bools, Floats, Ints


def switching_costs(states: Bools, per_operation: Floats | float) -> Floats:
    """From each row of `states` to each other."""
    one_way = (states * np.asarray(per_operation, float)) @ ~states.T
    return np.asarray(one_way + one_way.T)


def best_schedule(costs: Floats, switching: Floats, first: int) -> Ints:
    """The state at each step, beginning from `first`. `costs` is by step and state, and is used up."""
    add_cost_to_go(costs, switching)
    schedule = np.empty(len(costs), np.int64)
    for step, row in enumerate(costs):
        total = row + switching[first]
        schedule[step] = first = first if total[first] <= total[cheapest := int(total.argmin())] else cheapest
    return schedule


@compiled
def add_cost_to_go(costs: Floats, switching: Floats) -> None:
    """To the cost of each state at each step, add the least that all later steps then cost (Bellman)."""
    onward = np.empty(costs.shape[1])
    for step in range(len(costs) - 2, -1, -1):
        later = costs[step + 1]
        cheapest = later.argmin()
        for k in range(len(onward)):
            onward[k] = later[cheapest] + switching[cheapest, k]
        for j, cost in enumerate(later):
            if cost < onward[j]:  # or whoever goes there does as well to go on at once
                for k in range(len(onward)):
                    onward[k] = min(onward[k], cost + switching[j, k])
        for k, cost in enumerate(onward):
            costs[step, k] += cost
