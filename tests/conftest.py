import os

import pytest

from tests.support.broker import broker  # noqa: F401
from tests.support.needs import NO_GRIDS, SHARED

LONGEST_FILES = (
    "simulation/test_simulation.py",
    "service/standby/test_pair.py",
    "service/test_field_devices.py",
    "formats/test_pandapower.py",
    "testbed/test_demo.py",
    "solver/test_known_answers.py",  # compiles the rarer kernels, for all that follow
    "page/",
    "phases/test_live.py",  # compiles the kernels of three phases, long before the other files want them
    "service/test_faults.py",
    "gateway/test_whole_loop.py",
    "service/",
    "released/",
    "solver/test_random_grids.py",
    "solver/restoration/",
    "study/",
    "testbed/",
    "deployment/",
    "workers/",
)


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no process is left to run one alone at the end."""
    starts = [f"tests/{name}" for name in LONGEST_FILES] + [""]
    items.sort(key=lambda item: next(n for n, start in enumerate(starts) if item.nodeid.startswith(start)))


def fail_if_skipped_in_ci(report):
    """In CI everything is installed, so a skip would only hide a test. A clone may lack the shared grids."""
    if report.skipped and os.environ.get("CI") and (SHARED.exists() or NO_GRIDS not in str(report.longrepr)):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_if_skipped_in_ci((yield))
