"""Linearizations that are kept from other designs, to see across a quantity's kinks.

A mode that is the largest stress of many members follows one member at each design, so its slope
says nothing of the others. The slopes seen at earlier designs do (Kiwiel 1985).
"""

import functools
from dataclasses import dataclass

import numpy as np

from torchrel.analysis.first_order.surfaces import Array, Index

_KINK = 0.25  # the relative change in a slope that is taken for a kink
_SAME = 0.1  # and that within which a newer cut replaces an older one
_ROUNDING = 1e-3  # of a kink, in the quantities' own unit, which is β
_CURVATURE = 0.25  # relative to the slope, that a cut allows for
_MOST = 400


@dataclass(frozen=True)
class Cuts:
    """At a step s from the design, quantity `owners[i]` is at most its value + excess + slope·s."""

    owners: Index
    excess: Array
    slopes: Array
    distance: Array
    """How far the design has moved since each was taken."""

    @staticmethod
    def none(variables: int) -> "Cuts":
        return Cuts(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, variables)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: np.ndarray) -> "Cuts":
        return Cuts(self.owners[rows], self.excess[rows], self.slopes[rows], self.distance[rows])

    @functools.cached_property
    def clearance(self) -> Array:
        """The excess, and more for a cut from afar, which could otherwise hide the optimum."""
        doubt: Array = _CURVATURE * np.abs(self.slopes).sum(1) * self.distance**2
        return self.excess + doubt

    def moved(self, step: Array, change: Array) -> "Cuts":
        """For the design after `step`, over which the quantities made this `change`.

        A cut that curvature has put below its quantity is raised as far above it.
        """
        excess = np.abs(self.excess + self.slopes @ step - change[self.owners])
        return Cuts(self.owners, excess, self.slopes, self.distance + np.abs(step).max())

    def joined(self, newer: "Cuts") -> "Cuts":
        kept = np.ones(len(self), dtype=bool)
        for owner, slope in zip(newer.owners, newer.slopes, strict=True):
            kept &= (self.owners != owner) | (differences(self.slopes, slope) > _SAME)
        older = self[kept]
        return Cuts(
            np.r_[older.owners, newer.owners][-_MOST:],
            np.r_[older.excess, newer.excess][-_MOST:],
            np.r_[older.slopes, newer.slopes][-_MOST:],
            np.r_[older.distance, newer.distance][-_MOST:],
        )

    def changes(self, slopes: Array, step: Array) -> tuple[Array, Array]:
        """Each quantity's change over a step and its slope there, given its own `slopes`."""
        linear = slopes @ step
        if not len(self):
            return linear, slopes
        by_cut = self.clearance + self.slopes @ step
        least = linear.copy()
        np.minimum.at(least, self.owners, by_cut)
        linear_weights = np.exp((least - linear) / _ROUNDING)
        weights = np.exp((least[self.owners] - by_cut) / _ROUNDING)
        totals = linear_weights + np.bincount(self.owners, weights, len(linear))
        mixed = slopes * linear_weights[:, None]
        counts = weights > 1e-12
        np.add.at(mixed, self.owners[counts], weights[counts, None] * self.slopes[counts])
        return least - _ROUNDING * np.log(totals), mixed / totals[:, None]


def differences(slopes: Array, others: Array) -> Array:
    """Between rows, relative to the steeper."""
    size = np.maximum(np.abs(slopes).sum(-1), np.abs(others).sum(-1))
    relative: Array = np.abs(slopes - others).sum(-1) / np.maximum(size, 1e-300)
    return relative


def kinks(slopes: Array, others: Array, step: Array) -> np.ndarray:
    """Which rows changed by more over the `step` than a smooth quantity would."""
    threshold = max(_KINK, min(2 * float(np.abs(step).max()), 1.0))
    found: np.ndarray = (differences(slopes, others) > threshold) & slopes.any(1) & others.any(1)
    return found
