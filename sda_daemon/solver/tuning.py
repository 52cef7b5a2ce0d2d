"""Every figure that was fitted by trial. Each trades time against the chance of missing a better state.

Work is counted in buses solved by the AC power flow, of which some ten million take a second.
"""

from typing import NamedTuple

from sda_daemon.errors import InputError


class Tuning(NamedTuple):
    # Equivalent networks
    clear_gain: float = 0.001  # of the loop's loss. It ends the search: the next round has fresh currents
    candidates: int = 3  # in an answer
    doubt: float = 0.5  # × voltage drop × loss moved: a rise in which the AC power flow might find a gain
    target_moved: float = 0.3  # of the way to the next switch, before a loop is solved again
    merge_passes: int = 100  # over all loops, of which a handful are needed
    # Settling. The far side of the grid is the work of its own equivalent networks.
    disturbed_junctions: int = 32  # round a new open point
    traces: int = 48
    traces_after_a_gain: int = 8
    recovery: float = 4.0  # times what the disturbed loops promise: the most rise that they may make up for
    minor_gain: float = 0.05  # of the gain so far, which is left to the merge
    # Wandering. A sweep draws one exchange on each loop.
    exporting: float = 0.02  # of a feeder's load, from which what it feeds in calls for it
    wandering_ties: int = 20
    wander_sweeps: int = 25  # in one cooling
    wander_heat: float = 0.6  # at its start, as a share of the loss on the loop
    wander_cooling: float = 0.81  # in each sweep
    wander_doubt: float = 8.0
    # The correction leaves a loop after this many exchanges in a row without gain.
    tries: int = 2
    tries_at_a_limit: int = 8
    # Annealing. Heat and penalties are shares of the loss per loop, so they suit a grid of any size.
    rings: int = 4  # of neighbours round a limit that are annealed with it,
    enough_loops: int = 64  # unless fewer give this many loops
    hot: float = 0.3
    cold: float = 0.003
    few_loops: int = 10  # below which each gets fewer steps
    coolings: int = 4  # at least,
    cooling_sweeps: int = 650  # of about so many steps on each loop
    warm_sweeps: int = 1000  # a walk that can afford fewer is colder in proportion
    adapting_sweeps: int = 400  # beyond which the penalty changes by less than e in a sweep,
    least_pace: float = 0.1  # down to this power of it
    weight_rise: float = 0.2  # of a rating, at each step on a loop that exceeds it
    weight_decay: float = 0.99
    slack: float = 0.005  # of the ratings in every third cooling, and twice that in the next
    slack_pu: float = 0.05  # times that, of the voltage limits
    least_penalty: float = 1e-3
    most_pair_penalty: float = 1e3
    trapped: float = 30.0  # a violation that costs this much and stays
    release: float = 1e-4  # has its penalty cut to this share, to try another way
    least_heat: float = 0.05  # as a share of the penalty: the way out may lead through states of high loss
    out_of_reach: float = 12.0  # times the heat: an exchange this much dearer than another is never drawn
    rows_per_bus: int = 3  # that the linear flow walks in the time that the AC power flow solves one bus
    relinearise_rows: int = 20  # for each of its buses, after which the linear flow has drifted too far
    slack_rows: float = 0.5  # for each of its buses, between two AC power flows of a walk with slack,
    cold_rows: float = 2.0  # and of a cold one
    longer_walk: int = 4  # times the steps, after a glance that has gained
    cheap_operations: float = 0.02  # of the gain. Where they cost more a glance is longer, and else shorter
    few_pairs: int = 3  # beyond which a glance is longer, with their fourth power
    resolve_divisor: int = 10  # of a re-solve's annealing: a daemon waits for it, and the next one goes on
    resume_divisor: int = 5  # of that again, where the limit was binding before
    hurried_buses: int = 2000  # beyond which a re-solve has a budget,
    hurried_work: int = 40  # of this much for each bus
    # Beam search
    beam_work: int = 25_000  # buses × pairs, up to which the beam has its full width
    beam_exchanges: int = 4  # rated for each state that the beam holds,
    beam_outside: int = 8  # times this outside the limits, since prices say little about relief
    # The lowest voltage or the highest loading is sought by a limit this far beyond the best so far.
    # Each margin, per unit of voltage, has the divisor of its annealing, and serves until it is not met.
    margins: tuple[tuple[float, int], ...] = ((5e-3, 40), (5e-4, 40), (1e-7, 15))
    loading_margin: float = 10.0  # times those, as a share of the highest loading
    most_tightenings: int = 16  # for each margin
    probe_loss: float = 0.1  # of its weight in any other walk
    settling_divisor: int = 30  # of the annealing for the least loss at the last limit
    # Local search. Of a long loop it tries so many switches at either side of the tie, and so many between.
    near_switches: int = 3
    far_switches: int = 4
    local_work: int = 30_000_000  # buses × states,
    local_patience: int = 80_000  # and the same without a gain, once the best state has none to offer
    # Three phases
    phase_work: int = 10  # a bus of theirs costs as much as this many balanced ones
    phase_step_work: int = 100  # of a step of their annealing, beside its buses
    phase_nearest: float = 0.4  # the chance that it proposes the cheapest exchange, and failing that the next
    tap_rounds: int = 2  # searches with the taps of the last answer
    engine_tries: int = 16  # exchanges that the engine then judges,
    engine_call: float = 0.05  # of those priced below this share of the loss
    # Ordering
    most_orders: int = 40
    ordering_work: int = 400_000  # buses × pairs × orders
    detours: int = 3  # solves that do without a blocked pair
    walk_work: int = 400_000  # of the walk by safe pairs that follows them, at effort 1,
    flow_work: int = 200  # in which a power flow costs this much beside its buses


TUNING = Tuning()


class Depth(NamedTuple):
    """How far each equivalent network looks."""

    reach: int  # it tries twice as many chains, and one: the cheapest. Dear moves cost most and seldom pay
    sweeps: int  # of wandering


class Effort(NamedTuple):
    depth: Depth
    steps: int  # of annealing, for each loop
    anneal_work: int  # the most that one annealing may cost
    enumerate_always: float  # the work up to which every state is tried
    enumerate_constrained: float  # the same, where a limit binds or switching is restricted
    enumerate_outside: float  # the same, where no state within limits was found
    beam: int  # states kept at each distance, under `max_pairs`
    exporting: Depth | None = None  # for a second pass over the loops on which buses export
    glance: int = 1  # the divisor of the beam and of a first annealing, where no limit binds
    hurried: bool = False  # the rounds have a budget, and annealing only leads back within limits
    any_within: bool = False  # the search ends at the first state within limits
    persists: bool = True  # whether to search on where one annealing has ended outside the limits

    def briefer(self, divisor: int = TUNING.resolve_divisor) -> "Effort":
        """For a re-solve."""
        return self._replace(
            steps=self.steps // divisor,
            anneal_work=self.anneal_work // divisor,
            exporting=None,
            glance=max(self.glance // divisor, 1),
        )

    def on_phases(self) -> "Effort":
        """For a three-phase grid, in about the same time."""
        dearer = TUNING.phase_work
        return self._replace(
            glance=1,
            anneal_work=self.anneal_work // dearer,
            enumerate_constrained=self.enumerate_constrained / dearer,
            enumerate_outside=self.enumerate_outside / dearer,
        )

    def resumed(self) -> "Effort":
        """For a re-solve at a limit that has been searched before."""
        return self.briefer(TUNING.resume_divisor)._replace(
            enumerate_constrained=self.enumerate_always, persists=False
        )


EFFORTS = {
    1: Effort(Depth(3, 0), 8000, 8_000_000, 4e3, 2e5, 5e6, 16, Depth(100, 150), glance=20),
    2: Effort(Depth(100, 600), 40_000, 40_000_000, 2e5, 5e6, 2e7, 48),
    3: Effort(Depth(100, 6000), 400_000, 400_000_000, 5e6, 2e7, 5e7, 128),
}


def check_effort(effort: object) -> None:
    if effort not in tuple(EFFORTS):
        raise InputError(f"effort must be 1, 2 or 3, not {effort!r}")


class RestorationTuning(NamedTuple):
    beam_work: int = 400_000  # the beam holds this ÷ (buses × 2 to the power of the ties) states,
    least_beam: int = 8
    most_beam: int = 400
    narrower_in_part: int = 4  # once some load may have to stay dark, as each state then has more moves,
    least_beam_in_part: int = 16  # but no fewer than this
    per_effort: int = 8  # times as many at each higher effort
    thorough_beam: int = 50  # from this width on, exchanges that promise no relief are tried too
    few_buses: int = 40  # up to which the AC power flow judges every move
    doubt: float = 0.2  # of a foreseen change of loss, taken off so that close calls are judged
    rough_pu: float = 3e-5  # the tolerance of its power flows there. The state that it ends in is solved anew
    patience: int = 3  # rounds without a gain
    progress: float = 0.9  # a violation cut to this share counts as a gain
    most_rounds: int = 40
    # Annealing. Heat is a share of what one bus's load is worth.
    most_coolings: int = 6
    spells: int = 12  # in a cooling,
    sweeps: int = 30  # each of so many steps for each open line,
    few_edges: int = 4  # and for no fewer lines than these
    hot: float = 0.3
    hotter: float = 6.0  # times, in every other cooling: a large section is a high barrier
    cold: float = 0.05
    loss_weight: float = 15.0  # of a kW of loss against one of load, at a heat of 1
    operation_weight: float = 0.4  # of the heat
    first_penalty: float = 100.0
    least_penalty: float = 3.5
    pace: float = 0.7  # the penalty changes by this power of e in a sweep
    exchanges: float = 0.6  # the share of the steps at a tie. The others leave one of its ends dark
    pick_ups: float = 0.8  # the same at a line to a dark bus
    spurs: float = 0.25  # of the parts to leave dark are drawn from anywhere
    rows_drawn: int = 4  # for an exchange:
    home_rows: float = 0.1  # this share from those that were open,
    far_rows: float = 0.4  # this from anywhere, and the rest near the tie,
    onward: float = 0.6  # with this chance of each further switch
    unseen: float = 0.002  # a violation by the AC power flow alone, from which on the beam searches too
    few_dark: int = 10  # loads, up to which it does so anyway,
    backing_work: int = 60_000  # but never beyond this many dark loads × buses of an infeed
    few_operations: float = 3.5  # beyond which a last cooling seeks fewer, for the same load
    tidying_spells: int = 6
    tidying_heat: float = 1.0  # in operations
    tidying_cooling: float = 0.75
    # Both
    feeders_kept: int = 16_384  # whose power flows one search remembers
    most_orders: int = 12  # states of one round for which a safe order is sought
    order_states: int = 200  # on the way, that the search for one order may visit
    case_work: int = 10_000  # what one contingency costs before any search,
    case_flows: int = 10  # beside so many power flows of the whole grid
    back_feed_flows: int = 2  # of its own infeed: what one costs that needs no search
    move_work: int = 5  # what each move costs beside its buses
    search_work: int = 200  # what a restoration costs as a rule, for each bus
    most_study_work: int = 60_000_000  # of one state's contingencies, unless they were asked for by name
    phase_work: int = 3  # times as long on three phases, where most feeders have been solved before
    screened: int = 600  # branches, up to which a plain solve is told that it makes them worse
    study_work: int = 30_000_000  # for other states, if the answer falls short in its study,
    least_studies: int = 3  # or this many times what that has taken
    luck: float = 0.01  # of what a search leaves dark: so much less may the next, from another state
    left_to_gain: float = 0.4  # that work, times this power of the share of the gain that is still missed
    loss_prices: tuple[float, ...] = (0.1, 0.3, 1.0)  # times that at which loss costs as much as lost load


RESTORATION = RestorationTuning()
