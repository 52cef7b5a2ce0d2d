"""From a historian's readings to the loads of a replay.

`timeline` puts the readings on even steps, and `screening` takes out those that cannot be trusted. `estimate`
runs the daemon's estimator on each step, in the switch state that the grid had then. Loads do not depend on
that state, so a strategy may move to any other. `uncertainty` says how far a saving may be off.
"""
