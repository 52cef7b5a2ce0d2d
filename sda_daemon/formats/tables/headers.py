"""What a header means: "P (MW)", "p_mw" and "Load [MW]" are all p_kw, times 1000."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple, TypeAlias

from sda_daemon.grid.equipment import OF_BRANCHES, OF_BUSES, OF_SOURCES, OF_TRANSFORMERS

Units: TypeAlias = dict[str, float]

OF_LOAD = re.compile(r"load|demand|consum|(?<![a-z])last|verbrauch", re.IGNORECASE)
OF_GENERATION = re.compile(
    r"generat|production|inject|export|feed.?in|solar|erzeug|einspeis|(?<![a-z])(s?gens?|dgs?|pv|wind|pg)(?![a-z])",
    re.IGNORECASE,
)
OF_SHUNTS = re.compile(r"capacitor|shunt|reactor|compensat|kondensator", re.IGNORECASE)
"""Words in a title or a header that say whose power a column holds."""

_PLAIN: Units = {"": 1}
_ACTIVE: Units = {"kW": 1, "MW": 1e3, "W": 1e-3}
_REACTIVE: Units = {"kvar": 1, "Mvar": 1e3, "var": 1e-3}
_APPARENT: Units = {"kVA": 1, "MVA": 1e3}
_VOLTS: Units = {"kV": 1, "V": 1e-3}
_AMPERES: Units = {"A": 1, "amps": 1, "kA": 1e3}
_OHMS: Units = {"ohm": 1, "ohms": 1, "mohm": 1e-3}
_SIEMENS: Units = {"uS": 1, "mS": 1e3, "S": 1e6}
_PER_UNIT: Units = {"pu": 1, "": 1, "percent": 0.01}
_DEGREES: Units = {"deg": 1, "degree": 1, "degrees": 1, "": 1}
_WORDS: Units = {"": 0}  # text and flags have no unit

# In a name, {a,b,} stands for a, b or nothing.
_ID = "{id,no,number,}"
_BUS = f"{{bus,node}}{_ID} busi"
_END = f"{{end,side,}}{{bus,node,}}{_ID}"
_DRAWN = "{load,nominalload,endbusload,demand,consumption}"
_LIMITS = {"v_min_pu": ("vmin minvm", _PER_UNIT), "v_max_pu": ("vmax maxvm", _PER_UNIT)}
_BASE_KV = {"base_kv": ("base vbase vn un {base,nominal,rated,system}voltage", _VOLTS)}
_LOAD = {
    "p_kw": (
        f"p{{l,d,j,load,}} {_DRAWN}{{p,}} {{active,real}}{{power,load,powerload,powerdemand}}{{p,}}",
        _ACTIVE,
    ),
    "q_kvar": (
        f"q{{l,d,j,load,}} {_DRAWN}{{q,}} reactive{{power,load,powerload,powerdemand}}{{q,}}",
        _REACTIVE,
    ),
}
_DEVICE = {
    "closed": ("{is,normally,}closed inservice {normal,switch,initial,line,branch,}{state,status}", _WORDS),
    "open": ("{is,normally,}open {is,}tie tie{line,switch}", _WORDS),
    "switchable": ("{is,}switchable hasswitch", _WORDS),
    "remote": ("{is,}remote remotecontrol {remote,remotely,tele}controlled", _WORDS),
    "load_break": ("loadbreak{ing,switch,}", _WORDS),
    "ftu": ("ftu", _WORDS),
    "rating_a": ("rating maxi imax ampacity {rated,max,maximum}current {current,}limit", _AMPERES),
    "protective": ("{is,}protective{device,}", _WORDS),
    "min_fault_a": ("{min,minimum,least}fault{current,} pickup{current,}", _AMPERES),
    "breaking_ka": (
        "{rated,}breaking{capacity,current,} interrupting{rating,current,}",
        {"kA": 1, "A": 1e-3},
    ),
}
_FAULT = "{fault,shortcircuit}{power,level,} s{k,sc}"
_MEGA: Units = {"MVA": 1, "kVA": 1e-3}
_SOURCE = {
    "vm_pu": ("vm vset setpoint", _PER_UNIT),
    "va_deg": ("va angle", _DEGREES),
    "fault_mva": (" ".join(f"{name}{{max,}} max{name}" for name in _FAULT.split()), _MEGA),
    "fault_mva_min": (" ".join(f"{name}min min{name}" for name in _FAULT.split()), _MEGA),
    "rx": ("{rx,rperx}{ratio,max,}", _PLAIN),
    "rx_min": ("{rx,rperx}min", _PLAIN),
}
_OF_EQUIPMENT = {*OF_BRANCHES, *OF_TRANSFORMERS, *OF_BUSES, *OF_SOURCES} - {"length_km"}
_A_YEAR = "{a,per,1per,fper,occper,}{year,yr,a}"
_A_YEAR_AND_KM = "{1,f,}per{kmyear,kmperyear,kmyr,kmperyr,kma,yearkm,yearperkm,yrkm,yrperkm}"
_FIELDS: dict[str, dict[str, tuple[str, Units]]] = {
    "branches": {
        "id": (f"id {{branch,line}}{_ID}", _WORDS),
        "name": ("{branch,line,}name no number", _WORDS),
        "from": (
            f"{{from,sending,send,upstream}}{_END} {{bus,node}}{{from,i,1}} {{f,start}}{{bus,node}}",
            _WORDS,
        ),
        "to": (f"{{to,receiving,rec,downstream}}{_END} {{bus,node}}{{to,j,2}} {{t,end}}{{bus,node}}", _WORDS),
        "r_ohm": ("r{1,ij,} {line,branch,series,}resistance{r,}", _OHMS),
        "x_ohm": ("x{1,ij,} {line,branch,series,}reactance{x,}", _OHMS),
        "b_us": ("b susceptance", _SIEMENS),
        "g_us": ("g conductance", _SIEMENS),
        "length_km": ("{line,}length len", {"km": 1, "m": 1e-3, "mi": 1.609344, "ft": 3.048e-4}),
        **_DEVICE,
        "rating_kva": ("rating sn smax", _APPARENT),
        "transformer": ("transformer", _WORDS),
        "ratio": ("{tap,}ratio", _PLAIN),
        "shift_deg": ("{phase,}shift", _DEGREES),
        "iron_loss_kw": ("ironloss pfe", _ACTIVE),
        "magnetising_kvar": ("magneti{s,z}ing", _REACTIVE),
        "from_rating_kva": ("fromrating", _APPARENT),
        "rated_by_power": ("ratedbypower", _WORDS),
        "faults_per_year": (f"{{faults,failures,failurerate,faultrate}}{_A_YEAR}", _PLAIN),
        "repair_h": ("repair{time,} mttr", {"h": 1, "hr": 1, "hrs": 1, "hours": 1, "min": 1 / 60}),
        "end_temperature_c": ("endtemp{erature,}", {"C": 1, "degC": 1, "degree": 1}),
        "of_source": ("ofsource", _WORDS),
        **{key: (key.replace("_", ""), _PLAIN) for key in OF_TRANSFORMERS},
        **_LOAD,
        **_BASE_KV,
    },
    "switches": {
        "id": ("id switch{id,}", _WORDS),
        "branch": ("branch line", _WORDS),
        "end": ("end", _WORDS),
        "isolates": ("isolates", _WORDS),
        "name": ("{switch,}name", _WORDS),
        **_DEVICE,
    },
    "buses": {
        "id": (f"id {_BUS}", _WORDS),
        "name": ("{bus,node,}name no number", _WORDS),
        **_LOAD,
        "shunt_kw": ("shunt", _ACTIVE),
        "shunt_kvar": ("shunt", _REACTIVE),
        "x": ("x lon longitude easting", _PLAIN | {"m": 1}),
        "y": ("y lat latitude northing", _PLAIN | {"m": 1}),
        "source": ("{is,}{source,slack}", _WORDS),
        "customers": ("{numberof,noof,n,}customers customercount", _PLAIN),
        "priority": ("priority", _PLAIN),
        "type": ("{bus,}type kind", _WORDS),
        **{key: (key, _WORDS) for key in ("dark", "ftu", "profile")},
        **{key: (key.replace("_", ""), _PLAIN) for key in OF_BUSES},
        **_BASE_KV,
        **_LIMITS,
        **_SOURCE,
    },
    "sources": {"bus": (f"source{{bus,}} {_BUS}", _WORDS), **_SOURCE},
    "settings": {
        **{key: (key, _WORDS) for key in ("name", "description")},
        "format": ("format", _PLAIN),
        "source": ("{source,slack}{bus,}", _WORDS),
        "base_kva": ("base sbase basepower", _APPARENT),
        **_BASE_KV,
        **_LIMITS,
    },
}


class Meaning(NamedTuple):
    """A field of the network file, and the factor that takes a column's numbers to that field's unit."""

    field: str
    factor: float | None  # 0 for words; None if the header lacks its unit
    per: str = ""  # "km" or "pu", where the factor is not all


def _spellings(names: str) -> Iterator[str]:
    choices = ([part.split(",") for part in re.split("[{}]", name)] for name in names.split())
    return ("".join(parts) for each in choices for parts in product(*each))


def _meanings(fields: dict[str, tuple[str, Units]]) -> dict[str, Meaning]:
    known: dict[str, Meaning] = {}
    for field, (names, units) in fields.items():
        scaled = {unit.lower(): Meaning(field, factor) for unit, factor in units.items()}
        if units in (_OHMS, _SIEMENS):
            scaled |= {f"{unit.lower()}perkm": Meaning(field, factor, "km") for unit, factor in units.items()}
        if units is _OHMS:
            scaled["pu"] = Meaning(field, 1, "pu")
        for name in _spellings(names):
            for unit, meaning in ({"": Meaning(field, None)} | scaled).items():
                for joint in ("", "in", "per") if unit else ("",):  # the last is that of R/Ω
                    known.setdefault(name + joint + unit, meaning)
        if field == "fault_mva_min":
            known["faultmvamin"] = scaled["mva"]
        if field == "faults_per_year":
            for name in ("faults", "failures", "failurerate", "faultrate"):
                known |= dict.fromkeys(_spellings(name + _A_YEAR_AND_KM), Meaning(field, 1, "km"))
        if field in ("base_kv", "p_kw", "q_kvar"):  # the unit alone says it
            known |= {unit: meaning for unit, meaning in scaled.items() if len(unit) > 1 and unit != "var"}
    return known


_KNOWN = {kind: _meanings(fields) for kind, fields in _FIELDS.items()}
_AT_TO_BUS = re.compile(
    r"(at|of)(the)?(receiving|to|end)(end)?(bus|node|end)|^receivingend(bus|node)?(?=.{3})"
)
_OF_PROFILES = ("time", "timestamp", "datetime", "hour")
_SYMBOLS = str.maketrans({"ω": "ohm", "μ": "u", "%": "percent", "/": "per", "°": "deg"})


def _squash(header: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header[:100]).casefold().translate(_SYMBOLS))


@lru_cache(maxsize=4096)
def meaning(header: str, kind: str) -> Meaning | None:
    """What a header means in a table of this kind. One on faults that lacks its unit is the user's own."""
    found = _meaning(header, kind)
    return None if found and found.factor is None and found.field in _OF_EQUIPMENT else found


def _meaning(header: str, kind: str) -> Meaning | None:
    if kind == "buses" and header in ("generation_kw", "generation_kvar"):  # others may be on top of the load
        return Meaning(header, 1)
    known = _KNOWN[kind]
    if found := known.get(_squash(header)) or known.get(_AT_TO_BUS.sub("", _squash(header))):
        return found
    # What is in brackets may repeat the unit, be a remark on a column of words, or be a unit we do not know.
    name, *remark = re.split(r"[(\[]", header, maxsplit=1)
    if not remark or (found := known.get(_squash(name))) is None:
        return None
    unit = _squash(remark[0])
    if found.factor == 0 or found.field in ("x", "y") or _squash(name).endswith(unit):
        return found
    return found._replace(factor=None)


def kind_of(header: list[str]) -> str | None:
    """The kind of table that a row is the header of, if it is one."""

    def fields(kind: str) -> set[str]:
        return {found.field for cell in header[:200] if (found := meaning(cell, kind))}

    if any(_squash(cell) in _OF_PROFILES for cell in header[:3]):
        return None
    if {"from", "to"} <= fields("branches") or {"r_ohm", "x_ohm"} <= fields("branches"):
        return "branches"
    if {"id", "branch", "end"} <= fields("switches"):
        return "switches"
    on_bus = fields("buses")
    if "bus" in fields("sources") and on_bus - {"id", "name", "source", "va_deg", *OF_SOURCES} == {"vm_pu"}:
        return "sources"
    if any(_squash(cell) in ("source", "sourcebus") for cell in header[:1]) and "fault_mva" in on_bus:
        return "sources"
    if on_bus & {"id", "name"} and on_bus & {"p_kw", "q_kvar", "shunt_kvar"}:
        return "buses"
    if "id" in on_bus and len(on_bus) > 1 and on_bus & {"base_kv", "source", "x", "customers", "fault_mva"}:
        return "buses"
    return None


def example(field: str, kind: str) -> str:
    """A unit that a field may be given in, for a message."""
    return next(iter(_FIELDS[kind][field][1]))
