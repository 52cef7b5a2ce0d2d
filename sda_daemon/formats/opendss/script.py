"""Hand a script to the engine line by line. Only what concerns files is done here, as Windows would do it."""

import os
import re
import time
from pathlib import Path
from typing import NamedTuple

from sda_daemon.errors import InputError
from sda_daemon.formats.files import Text, decode, read_bytes
from sda_daemon.opendss.process import EngineProcess, EngineStopped

MAX_SECONDS = 120.0
MAX_LINES = 2_000_000
MAX_DEPTH = 50
MAX_NAME_CHARS = 4096

_OUTPUT = """
    save show plot dump help panel about export fileedit formedit alignfile top vdiff summary distribute
    di_plot comparecases yearlycurves visualize closedi doscmd estimate cvrtloadshapes exportoverloads
    exportvviolations comhelp _showcontrolqueue quit
"""
_READS_A_FILE = ("buscoords", "latlongcoords", "giscoords", "uuids")
_VALUE = r"""(?:"[^"]*"|'[^']*'|\([^()]*\)|\[[^][]*]|\{[^{}]*}|[^\s,!"'()[\]{}]+)"""
_VERB = re.compile(r"\s*(\w+)(?![\w.]|\s*=)[\s,]*")
_ARGUMENT = re.compile(rf"(?:\w+\s*=\s*)?({_VALUE})")
_FILE_PROPERTY = re.compile(rf"(file\s*=\s*)({_VALUE})", re.IGNORECASE)
_OPTION = re.compile(rf"\b(mode|datapath|demand\w*)\s*=\s*({_VALUE})", re.IGNORECASE)
_STEADY_MODE = re.compile(r"[syt]|d(?![iy])", re.IGNORECASE)  # snapshot, yearly, time, daily or duty
_REMARK = re.compile(r"\s(?:!|//).*")
_COMMENT = re.compile(r"\s*(!|//|$)")


class Batch(NamedTuple):
    """Commands to run in one folder."""

    folder: str
    commands: list[str]


class ScriptRun:
    """Runs a script when it is made. `batches` builds the same circuit again, without the files."""

    def __init__(self, engine: EngineProcess, path: Path, source: Text, encoding: str | None) -> None:
        self.batches: list[Batch] = []
        self.files = {path.resolve()}
        self.notes = list(source.notes)
        self._engine, self._encoding, self._deadline = engine, encoding, time.monotonic() + MAX_SECONDS
        self._folder, self._master = path.absolute().parent, path
        self._waiting: list[tuple[str, str]] = []  # place and command
        self._left_out: dict[str, None] = {}
        self._lines, self._steady = 0, True
        if not engine.fenced:
            self.notes.append(
                "this kernel has no Landlock, so a script is kept to its folder only by the file names in it"
            )
        self._run_file([path.absolute()], source.text)
        self._flush()
        if self._left_out:
            self.notes.append(
                f"what bears on no snapshot of the circuit was not run: {', '.join(self._left_out)}"
            )

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _run_file(self, stack: list[Path], text: str) -> None:
        name = os.path.relpath(stack[-1], self._master.absolute().parent)
        in_comment = False
        for number, line in enumerate(re.split(r"\r\n?|\n", text.rstrip("\x1a")), start=1):
            place = f"{name}, line {number}" if len(stack) > 1 else f"line {number}"
            self._lines += 1
            if self._lines > MAX_LINES or self.seconds_left < 0:
                raise InputError(f"{place}: past the limit of {MAX_LINES:,} lines or {MAX_SECONDS:g} seconds")
            if in_comment or line.lstrip().startswith("/*"):
                in_comment = "*/" not in line
            elif not _COMMENT.match(line):
                self._run_line(stack, place, line)

    def _run_line(self, stack: list[Path], place: str, line: str) -> None:
        verb, rest = self._verb(line)
        argument = _unquoted(found[1]) if (found := _ARGUMENT.match(rest)) else ""
        if verb in ("redirect", "compile"):
            self._redirect(stack, place, argument, stays=verb == "compile")
        elif verb == "cd":
            self._change_folder(self._folder / self._spelt(argument))
        elif verb in _READS_A_FILE:
            if os.path.isfile(path := self._within_root(place, argument)):  # noqa: PTH113 - Path's may raise
                self._waiting += [(place, "MakeBusList"), (place, f'{verb} "{path}"')]
            else:
                self.notes.append(f'{place}: there is no file "{argument}", so {verb} is left out')
        elif verb in ("set", "solve"):
            options = _OPTION.sub(self._without_option, rest)
            self._waiting += [(place, f"set {options}")] * (not _COMMENT.match(options))
            self._waiting += [(place, "solve")] * (verb == "solve" and self._steady)
        elif verb != "new" and verb in _OUTPUT.split():
            self._left_out[verb] = None
        else:
            for named in _FILE_PROPERTY.finditer(_REMARK.sub("", line) if "file" in line.lower() else ""):
                self._within_root(place, _unquoted(named[2]))
            self._waiting.append((place, _FILE_PROPERTY.sub(self._respelt, line)))

    def _verb(self, line: str) -> tuple[str, str]:
        """The command that a line begins with, which may be cut short, and the rest of the line."""
        if not (found := _VERB.match(line)):
            return "", ""
        word, verbs = found[1].lower(), self._engine.verbs
        verb = word if word in verbs else next((verb for verb in verbs if verb.startswith(word)), "")
        return verb, line[found.end() :]

    def _redirect(self, stack: list[Path], place: str, name: str, stays: bool) -> None:
        if name.startswith("@"):
            self._waiting.append((place, f"var {name}"))
            name = self._flush()
        paths = (self._within_root(place, each) for each in (name, f"{name}.dss"))
        if (path := next(filter(os.path.isfile, paths), None)) is None:
            self._flush()  # an earlier error comes first
            raise InputError(f'{place}: there is no file "{name}" in {self._folder}')
        if len(stack) >= MAX_DEPTH or any(path.resolve() == above.resolve() for above in stack):
            raise InputError(f'{place}: "{name}" redirects to itself, or more than {MAX_DEPTH} files deep')
        source = decode(read_bytes(path), self._encoding) if path.stat().st_size else Text("", "ascii")
        self.notes += [note for note in source.notes if note not in self.notes]
        self.files.add(path.resolve())
        before = self._folder
        self._change_folder(path.parent)
        self._run_file([*stack, path], source.text)
        self._change_folder(path.parent if stays else before)

    def _without_option(self, option: re.Match[str]) -> str:
        """Take out the options that ask for another study than a power flow, or write its results."""
        key, value = option[1].lower(), _unquoted(option[2])
        if key == "datapath":
            self._change_folder(self._folder / self._spelt(value))
            return ""
        if key == "mode":
            self._steady = bool(_STEADY_MODE.match(value))
        if key == "mode" and self._steady:
            return option[0]
        self._left_out[f"{key}={value}"] = None
        return ""

    def _within_root(self, place: str, name: str) -> Path:
        path = self._folder / self._spelt(name)
        if "\0" in name or not Path(os.path.realpath(path)).is_relative_to(self._engine.root):
            raise InputError(
                f'{place}: "{name}" is outside {self._engine.root}, the folder that the script may read; '
                "name a wider one with --script-root"
            )
        return path

    def _change_folder(self, folder: Path) -> None:
        """One that is not there is as a rule its author's, and the files lie beside the script."""
        if folder != self._folder and os.path.isdir(folder):  # noqa: PTH112 - Path's may raise
            self._flush()
            self._folder = folder

    def _respelt(self, named: re.Match[str]) -> str:
        name = _unquoted(named[2])
        return named[1] + named[2].replace(name, self._spelt(name))

    def _spelt(self, name: str) -> str:
        """The name as the file system spells it, if there is such a file in any letter case."""
        if len(name) > MAX_NAME_CHARS or self.seconds_left < 0:
            return name
        path = Path()
        for part in Path(name.replace("\\", "/")).parts:
            if not os.path.lexists(self._folder / path / part):
                try:
                    there = sorted(each.name for each in (self._folder / path).iterdir())
                except (OSError, ValueError):
                    return name
                part = next((each for each in there if each.casefold() == part.casefold()), part)
            path /= part
        return str(path)

    def _flush(self) -> str:
        """Run the commands that wait, and return the result of the last."""
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return ""
        batch = Batch(str(self._folder), [command for _, command in waiting])
        try:
            answer, _ = self._engine.ask("run", self.seconds_left, **batch._asdict())
        except EngineStopped as error:
            raise InputError(f"between {waiting[0][0]} and {waiting[-1][0]}: {error}") from None
        if "error" in answer:
            raise InputError(f"{waiting[answer['failed']][0]}: {engine_error(answer['error'])}")
        self.batches.append(batch)
        return str(answer["result"])


def engine_error(text: str) -> str:
    """The engine's message on one line."""
    text = " ".join(text.split())[:500]
    return text + " (name a wider folder to read with --script-root)" * ("Permission denied" in text)


def _unquoted(value: str) -> str:
    return value[1:-1].strip() if value[0] in "\"'([{" else value
