"""Three phases behind the interface of the balanced power flow.

A bus stays a bus and a switch stays a branch, so topology and searches see the same graph on any grid.
What lies within them, conductor by conductor, is in `Circuit.phases`.

    tables     nodes, admittances and loads, packed into that one array
    supply     which phases of which buses have supply
    nodal      the voltages of one feeder's nodes
    feeder     its currents, loss and violation
    pricing    what an exchange should gain
    flow       the results for each phase, and their confirmation by the tool that the grid came from
    loads      a bus's load, shared among its phases

Kernels reach `feeder` and `pricing` by their addresses. So no search is compiled a second time,
and nothing here is compiled for a balanced grid.
"""
