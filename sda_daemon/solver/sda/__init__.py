"""The stages of the structural decomposition approach, by the sections and equations of its paper.

    partition    III-A, 14 and 15   the grid becomes chains between junctions
    compress     III-A, 16 to 21    each chain becomes one branch
    equivalent   III-B, 22 and 23   each loop's equivalent network is solved, by `branch_exchange`
    merge        III-C, 24 to 27    their answers become one state
    correct      III-C, 28 to 33    the AC power flow settles the close calls

`three_phase` has the chains of an unbalanced grid.
`rounds` is Algorithm 1, repeated until nothing gains. A `job` is what one round gives its workers.
"""
