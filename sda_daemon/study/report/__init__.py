"""Studies as one printable page each, with no script and nothing fetched from outside."""

from sda_daemon.study.report.plan import plan_report
from sda_daemon.study.report.replay import replay_report
from sda_daemon.study.report.solve import solve_report

__all__ = ["plan_report", "replay_report", "solve_report"]
