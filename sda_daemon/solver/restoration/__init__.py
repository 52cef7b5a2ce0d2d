"""Supply after a fault, or round a planned outage.

isolation      the zone that the nearest switches cut out
neighbours     the states one move away, each with its violation
beam           the best state that few such moves lead to
annealing      the best that a `walk` of many steps leads to
growth         one section more, up to the limit that binds
search         the best state to end in, by those three
isolated_grid  joins that with a safe order, and `planning` is the way in
contingency    the same for every branch in turn, where `zones` and `back_feeding` do not settle it
security       whether another state makes that worse
"""
