"""What an operator does with orders. Each gives the journal's sentence, or raises InputError."""

from sda_daemon.control import events
from sda_daemon.control.clock import Now
from sda_daemon.control.operator.orders import approval_refusal
from sda_daemon.control.parts import Parts
from sda_daemon.control.switching import Run
from sda_daemon.errors import InputError
from sda_daemon.grid import find_branch

_SHOWN_CHARS = 100


def approve(parts: Parts, action: events.Approve, now: Now) -> str:
    offers = [
        (desk, offer)
        for desk in parts.desks
        if (offer := desk.offer) and (offer.steps or offer.kind == "outage")
    ]
    for desk, offer in offers:
        if offer.id == action.plan_id:
            if refusal := approval_refusal(parts, desk, now):
                raise InputError(f"plan {offer.id} cannot start: {refusal}")
            parts.dispatcher.approve(desk, offer, action.by)
            return f"{action.by} approved plan {offer.id}"
    current = f"the present one is {offers[0][1].id}" if offers else "none is waiting"
    raise InputError(f'plan "{action.plan_id[:_SHOWN_CHARS]}" is stale or unknown; {current}')


def propose_outage(parts: Parts, action: events.ProposeOutage, now: Now) -> str:
    taken = [find_branch(parts.network, branch) for branch in action.branches]
    outage = parts.outages.propose(action.planned, taken, now)
    return f"{action.by} proposed order {outage.record.order.id}, the outage of {outage.names}"


def step_done(parts: Parts, action: events.StepDone, now: Now) -> str:
    if (run := _run(parts, action.order_id)) is None:
        raise InputError(f'no order "{action.order_id[:_SHOWN_CHARS]}" is running')
    moves, order = run.moves, f"order {run.order.id}"
    if not 1 <= action.step <= len(moves):
        raise InputError(f"{order} has the steps 1 to {len(moves)}")
    if action.step <= run.done:
        return f"step {action.step} of {order} was done already"
    if not run.crew or action.step != run.done + 1:
        turn = f"step {run.done + 1} is" if run.crew else "no step is"
        raise InputError(f"step {action.step} of {order} is not cleared for a crew; {turn}")
    overruled = ", against the meters" if run.crew.questioned else ""
    verb, k = moves[run.done]
    enter(parts, k, verb == "close", action.by, now)
    return (
        f"{action.by} entered step {action.step} of {order} as done{overruled}: {verb} {parts.gear.label(k)}"
    )


def enter(parts: Parts, k: int, closed: bool, by: str, now: Now) -> None:
    """A person's word for a position. It answers a crew's step on that switch, and aborts any other order."""
    live, belief, network, label = parts.live, parts.belief, parts.network, parts.gear.label(k)
    crew = next((run.crew for run in parts.executor.runs if run.crew and run.crew.move.k == k), None)
    reports = not (belief.unknown[k] or live.positions.entered[k])
    if reports and not (belief.closed[k] == closed and (belief.mute[k] or crew)):
        raise InputError(f"{label} reports its own position, which is {live.positions.state[k]}")
    if (loop := parts.executor.loop) and k in loop.switches and network.remote[k] and not crew:
        raise InputError(
            f"{label} is on the daemon's loop, and a command may still move it; take the loop over"
        )
    if not reports or belief.mute[k]:
        live.enter(k, closed, by, now)
        parts.processor.end_first_reports()
        parts.gear.disproved.pop(k, None)
    if crew:
        crew.enter(closed == (crew.move.action == "close"), now)
    else:
        parts.abort(f"a position was entered for {label}", k)


def release(parts: Parts, action: events.Release, now: Now) -> str:
    if (outage := parts.outages.find(action.order_id)) is None:
        raise InputError(f'no outage "{action.order_id[:_SHOWN_CHARS]}" stands')
    order = outage.release(parts.topology, now)
    return f"{action.by} released order {order.id}; a way back of {len(order.switches)} steps is proposed"


def cancel(parts: Parts, action: events.Cancel, now: Now) -> str:
    why, text = f"{action.by} cancelled it", f"{action.by} cancelled order {action.order_id}"
    if run := _run(parts, action.order_id):
        run.cancelled, run.aborted = True, why
        if run.loop and not (run.crew and run.crew.move.action == "close" and not run.crew.is_entered):
            return f"{text}; its loop is ended first"
        if (crew := run.crew) and not crew.is_entered:
            doubt = "" if crew.call_off(now) else ". Ask it where the switch stands, and enter that"
            return f"{text}; the crew must not {crew.move.action} {parts.gear.label(crew.move.k)}{doubt}"
        return text
    if outage := parts.outages.find(action.order_id):
        outage.cancel(why)
        parts.outages.sweep()
        return text if outage.is_ended else f"{action.by} called off the way back of order {action.order_id}"
    raise InputError(f'no order "{action.order_id[:_SHOWN_CHARS]}" runs, and no such outage stands')


def _run(parts: Parts, order_id: str) -> Run | None:
    return next((run for run in parts.executor.runs if run.order.id == order_id), None)
