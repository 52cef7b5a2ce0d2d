"""One circuit in the engine: run its script, and then solve it in one switch state after another."""

import os
import re
from typing import Any

import numpy as np
from dss import DSSException, dss

from sda_daemon.opendss import description, limits
from sda_daemon.opendss.names import quoted_name

TOLERANCES_PU = (1e-7, 1e-4)
"""The second is the engine's own. A load at a step in its curve can keep it from meeting the first."""
MAX_NODES = 200_000
MAX_ELEMENT_STEPS = 300_000
"""Of one `Solve` in a time series. Of a longer one, only the last step is solved."""
_CONTROLS_UNSETTLED, _DEFINED_TWICE = 485, 266
_ITERATIONS = 100  # at the least
_STATIC, _WHOLE_MATRIX = 0, 2
_NEW = re.compile(r"""\s*new?[\s,]+(?:object\s*=\s*)?["'(\[{]?((\w+)\.[^\s,"')\]}]*)""", re.IGNORECASE)


class Session:
    def __init__(self) -> None:
        dss.AllowDOScmd = dss.AllowEditor = dss.AllowForms = False
        dss.AllowChangeDir = True  # so that it looks for files in this process's folder
        self._circuit, self._text = dss.ActiveCircuit, dss.Text
        self._settings: dict[str, tuple[str, str, bool]] = {}  # of what controls move, as the script left it
        self._solved_settings: dict[str, tuple[str, bool]] = {}
        self._extra_loads: set[int] = set()
        self._dark: set[str] = set()
        self._off: dict[str, str] = {}  # by generator: the properties that turn it on again
        self._redefined: list[str] = []
        self._solved_at = (0, 0.0)  # the mode and the hour of the script's last solve
        self._skipped_steps = 0

    def verbs(self) -> list[str]:
        """The engine's commands, in the order in which it tries them for an abbreviation."""
        return [dss.Executive.Command(n + 1).lower() for n in range(dss.Executive.NumCommands)]

    def run(self, folder: str, commands: list[str]) -> dict[str, Any]:
        """Run commands until one fails."""
        os.chdir(folder)
        for n, command in enumerate(commands):
            try:
                self._follow(command)
            except DSSException as error:
                return {"failed": n, "error": str(error.args[1])}
        return {"result": self._text.Result}

    def prepare(self) -> dict[str, Any]:
        """Solve the circuit as the script left it, and describe it."""
        try:
            return self._prepare()
        except DSSException as error:
            return {"error": str(error.args[1])}

    def solve(
        self,
        moves: list[tuple[str, int, bool]],
        loads: list[tuple[int, str, float, float]],
        dark: list[str],
        off: list[str],
    ) -> Any:
        """Close or open terminals, set loads beside the script's, and solve from the script's own taps.

        The `dark` generators hold a voltage. Without supply they would never find it, and are an impedance.
        Those that are `off` give nothing.
        """
        for name in self._dark ^ set(dark):
            self._do(f"Edit {quoted_name(name)} model={2 if name in dark else 3}")
        self._dark = set(dark)
        for name in self._off.keys() ^ set(off):
            self._turn(name, on=name not in off)
        for name, terminal, closed in moves:
            self._set_terminal(name, terminal, closed)
        grown = description.growth(self._circuit)
        for number, definition, p_kw, q_kvar in loads:
            start = "Edit" if number in self._extra_loads else "New"
            self._do(
                f"{start} Load.sda_extra_{number} {definition} kW={p_kw / grown!r} kvar={q_kvar / grown!r}"
            )
            self._extra_loads.add(number)
        for name, (key, value, is_open) in self._settings.items():
            if self._solved_settings.get(name) != (value, is_open):
                self._do(f"Edit {quoted_name(name)} {key}={value}")
                if key == "states":
                    self._set_terminal(name, 1, not is_open)
        failure = self._solve()
        self._solved_settings = {name: self._setting(name, key) for name, (key, *_) in self._settings.items()}
        if failure:
            return {"failure": failure}
        return {
            "loss_kw": float(self._circuit.Losses[0]) / 1000,
            "admittances": {name: self._element(name).Yprim.tolist() for name in self._settings},
            "voltages": self._circuit.YNodeVarray,
        }

    def _turn(self, name: str, on: bool) -> None:
        """A `Generator` goes on feeding through an open terminal, and to disable one renumbers the nodes."""
        if not name.lower().startswith("generator."):
            self._set_terminal(name, 1, on)
            self._off.pop(name) if on else self._off.setdefault(name, "")
        elif on:
            self._do(f"Edit {quoted_name(name)} {self._off.pop(name)}")
        else:
            element, keys = self._element(name), ("kW", "kvar", "maxkvar", "minkvar")
            self._off[name] = " ".join(f"{key}={element.Properties(key).Val}" for key in keys)
            self._do(f"Edit {quoted_name(name)} kW=1e-9 kvar=0")

    def _follow(self, command: str) -> None:
        new = _NEW.match(command)
        try:
            self._go_through_time() if command == "solve" else self._do(command)
        except DSSException as error:
            if error.args[0] == _DEFINED_TWICE and new:
                self._redefined.append(new[1])
                self._do("Edit " + command.lstrip()[3:])
            elif error.args[0] != _CONTROLS_UNSETTLED:
                raise
        else:
            if new:
                limits.mark_defaults(self._circuit, new[2].lower())

    def _go_through_time(self) -> None:
        """The script's `Solve`. It leaves the clock where OpenDSS would."""
        solution = self._circuit.Solution
        steps = solution.Number
        if (
            is_long := solution.Mode
            and steps > 1
            and steps * self._circuit.NumCktElements > MAX_ELEMENT_STEPS
        ):
            solution.dblHour += (steps - 1) * solution.StepSize / 3600
            solution.Number = 1
            self._skipped_steps += steps - 1
        try:
            self._do("Solve")
        finally:
            if is_long:
                solution.Number = steps
            self._solved_at = solution.Mode, solution.dblHour

    def _prepare(self) -> dict[str, Any]:
        if not dss.NumCircuits:
            return {"error": 'it defines no circuit: give the master file, the one with "New Circuit"'}
        circuit, solution = self._circuit, self._circuit.Solution
        if circuit.Settings.CktModel:
            return {
                "error": "it is a positive-sequence model (CktModel=Positive); give the one with all phases"
            }
        if solution.Mode and self._solved_at != (solution.Mode, solution.dblHour):
            self._follow("solve")
        solution.ControlMode = min(solution.ControlMode, _STATIC)  # so that no control waits for the clock
        solution.MaxIterations = max(solution.MaxIterations, _ITERATIONS)
        solution.MaxControlIterations = max(solution.MaxControlIterations, _ITERATIONS)
        protection = limits.protection(circuit)
        self._disable(*limits.PROTECTION)
        switches = description.switches(circuit)
        for name, switch in switches.items():
            if switch["disabled"]:
                self._do(f"Enable {quoted_name(name)}")
                self._set_terminal(name, 1, False)
                self._set_terminal(name, 2, False)
        self._do("MakeBusList")
        if circuit.NumNodes > MAX_NODES:
            return {"error": f"the circuit has {circuit.NumNodes:,} nodes; the limit is {MAX_NODES:,}"}
        controlled, positions = description.controlled(circuit), self._positions(switches)
        self._note_settings(controlled)
        if failure := self._solve():
            return {"error": f"as the script leaves it, {failure}"}
        # A SwtControl's action waits for a solve. Then that solve counts as part of the script.
        if needs_solve := positions != self._positions(switches):
            self._note_settings(controlled)
        self._disable("SwtControl")
        found = description.solved(dss)
        found |= {"loss_kw": float(circuit.Losses[0]) / 1000, "protection": protection}
        found |= {"redefined": self._redefined, "skipped_steps": self._skipped_steps}
        for load in found["loads"]:  # this has its admittance worked out anew, for the time that was solved
            self._set_terminal(load["name"], 1, load["closed"])
        opened = [(each["name"], terminal) for each in found["elements"] for terminal in each["open"]]
        for name, terminal in opened:
            self._set_terminal(name, terminal, True)
        solution.BuildYMatrix(_WHOLE_MATRIX, False)
        for each in found["elements"]:
            each["admittance"] = self._element(each["name"]).Yprim.tolist()
        for load in found["loads"]:
            load["power"] = description.rated_power(load, self._element(load["name"]))
        for name, terminal in opened:
            self._set_terminal(name, terminal, False)
        return found | {"switches": switches, "controlled": list(controlled), "needs_solve": needs_solve}

    def _solve(self) -> str | None:
        """Say what went wrong, if anything. The engine itself goes on with NaN."""
        try:
            for tolerance_pu in TOLERANCES_PU:
                self._circuit.Solution.Tolerance = tolerance_pu
                self._circuit.Solution.SolveSnap() if self._circuit.Solution.Mode else self._do("Solve")
                if self._circuit.Solution.Converged and np.isfinite(self._circuit.YNodeVarray).all():
                    return None
            failure = "OpenDSS's power flow does not converge"
        except DSSException as error:
            settles = error.args[0] != _CONTROLS_UNSETTLED
            failure = f"OpenDSS fails: {error.args[1]}" if settles else "OpenDSS's controls do not settle"
        self._circuit.CtrlQueue.ClearQueue()
        dss.YMatrix.SolutionInitialized = False
        return failure

    def _positions(self, switches: dict[str, dict[str, Any]]) -> list[bool]:
        return [self._element(name).IsOpen(s["terminal"], 0) for name, s in switches.items() if s["control"]]

    def _note_settings(self, controlled: dict[str, str]) -> None:
        self._settings = {name: (key, *self._setting(name, key)) for name, key in controlled.items()}

    def _setting(self, name: str, key: str) -> tuple[str, bool]:
        element = self._element(name)
        return element.Properties(key).Val, element.IsOpen(1, 0)

    def _disable(self, *classes: str) -> None:
        for name in classes:
            self._do(f"Disable {name}.*")

    def _set_terminal(self, name: str, terminal: int, closed: bool) -> None:
        element = self._element(name)
        (element.Close if closed else element.Open)(terminal, 0)

    def _element(self, name: str) -> Any:
        self._circuit.SetActiveElement(name)
        return self._circuit.ActiveCktElement

    def _do(self, command: str) -> None:
        self._text.Command = command
