"""What every section of the benchmarks is told, and the command line that tells it."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

_HERE = Path(__file__).resolve().parent


class BenchmarkOptions(NamedTuple):
    cases: Path
    out: Path
    quick: bool


def run_sections(
    prog: str, about: str | None, sections: Mapping[str, Callable[[BenchmarkOptions], str]]
) -> None:
    """Run the sections that the command line names. Each returns its tables, which are printed and saved."""
    parser = argparse.ArgumentParser(prog=prog, description=about)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(sections)}; default: all")
    parser.add_argument("--quick", action="store_true", help="short runs, to see that everything works")
    parser.add_argument("--cases", type=Path, default=_HERE.parents[1] / "shared" / "cases", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=_HERE / "out", metavar="FOLDER")
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in sections]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(sections)}")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.sections or sections:
        tables = sections[name](BenchmarkOptions(args.cases, args.out, args.quick))
        (args.out / f"{name}.md").write_text(tables, encoding="utf-8")
        print(tables, flush=True)
