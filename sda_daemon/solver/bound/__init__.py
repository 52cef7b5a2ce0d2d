"""A lower bound on the loss of every radial state within limits, by branch and bound on SDA's chains.

    proof        the way in: where a bound can be given, and what is said of it
    branching    the search, which splits the choices of one chain at a time
    relaxation   the branch-flow model of a mixture of choices, a `conic` program
    propagation  what the choices that are left imply for flows and voltages
    choices      what each chain can do: be open at a switch, or feed one of its ends
    laterals     what a tree draws, as a function of the voltage at its root
    ranges       the voltages and currents that a state within limits can have

Voltages `v` and currents `l` are squared magnitudes throughout. Nothing here is compiled, and only `proof`
is imported before a bound is asked for. docs/bound.md has the argument.
"""
