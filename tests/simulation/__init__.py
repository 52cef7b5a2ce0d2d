"""The real controller and solver, in virtual time, against a field that fails in seeded ways.

`field` is the switches, their FTUs and the wire; `host` is the machine the daemon runs on; `mishaps` is
what befalls them; `referee` checks the safety rules, and imports nothing of the daemon. Run
`python -m tests.simulation --plans 100000`, or `--seed N` to see one episode step by step.
A `fault_episode` adds short circuits and their `protection`.
"""
