"""Whether measurements and model disagree, and whether one meter explains it.

Each suspect is a guess that one meter is grossly wrong. It adds variance in the one or two directions in
which that meter moves the residuals, and is scored by how much likelier they become.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.network import Floats

SIGNIFICANT = 20.0
"""Of the weighted sum of squares: 4.5 standard deviations in one direction."""
DISTINCT = 4.0
"""A suspect must score this much above the next, which makes it seven times as likely."""


class Diagnosis(NamedTuple):
    agrees: bool
    suspect: int | None = None  # the only one that explains all of it


def diagnose(residual: Floats, covariance: Floats, first: Floats, second: Floats) -> Diagnosis:
    """`first` and `second` have a column for each suspect: its gross errors, as the residuals show them."""
    agrees, score = _test(residual, covariance, first, second)
    if agrees:
        return Diagnosis(True)
    best = int(score.argmax())
    if np.count_nonzero(score > score[best] - DISTINCT) > 1:
        return Diagnosis(False)
    rest_agrees, _ = _test(residual, covariance + widening(first, second, best), first, second)
    return Diagnosis(False, best if rest_agrees else None)


def widening(first: Floats, second: Floats, suspect: int) -> Floats:
    directions = np.column_stack([first[:, suspect], second[:, suspect]])
    return np.asarray(directions @ directions.T)


def _test(residual: Floats, covariance: Floats, first: Floats, second: Floats) -> tuple[bool, Floats]:
    weight = np.linalg.inv(covariance)
    weighted, by_first, by_second = weight @ residual, weight @ first, weight @ second
    a, b, c = 1 + (first * by_first).sum(0), (first * by_second).sum(0), 1 + (second * by_second).sum(0)
    p, q, determinant = weighted @ first, weighted @ second, np.maximum(a * c - b * b, 1.0)
    explained = (c * p * p - 2 * b * p * q + a * q * q) / determinant
    agrees = explained.max() < SIGNIFICANT and residual @ weighted < SIGNIFICANT + len(residual)
    return bool(agrees), explained - np.log(determinant)
