"""A grid and its FTUs in software, for the daemon to work against.

The `field` holds the true switch state and checks supply. Each `ftu` owns some `points` of it and speaks
MQTT, and `iec104` has stations in their place. The `testbed` runs them under `daily` loads or a profile,
with the faults of a `scenario`. The `demo` adds a `broker` and the daemon.
"""
