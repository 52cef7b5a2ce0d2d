"""Supply after a fault, or round a planned outage.

isolation      the zone that the nearest switches cut out
neighbours     the states one move away, each with its violation
beam           the best state to end in
growth         one section more, up to the limit that binds
isolated_grid  joins those with a safe order, and `planning` is the way in
contingency    the same for every branch in turn, where `zones` and `back_feeding` do not settle it
security       whether another state makes that worse
"""
