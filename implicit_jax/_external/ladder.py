"""A slope from central differences at every step, for where no one step can be trusted.

Rounding spoils the small steps and curvature the large ones. The ladder measures the rounding,
which gives each quotient an interval, and climbs while the intervals have a point in common.
"""

from typing import NamedTuple

import numpy as np

# The lowest rungs are a few units in the last place, so whatever shows there counts as noise.
_LOWEST = 3


class Climb(NamedTuple):
    """For each result: a slope, its error, and whether it varies too fast to have either."""

    slope: np.ndarray
    error: np.ndarray
    unresolved: np.ndarray


def rungs(lowest: float, highest: float) -> np.ndarray:
    """Steps with an irrational ratio, so that no period divides them all."""
    return np.exp(np.arange(np.log(lowest), np.log(highest)))


def climb(steps: np.ndarray, changes: np.ndarray, rounding: np.ndarray) -> Climb:
    """Read the `changes[side, rung, result]` at `steps[side, rung]`, ahead and then behind."""
    (ahead, behind), (rise, fall) = steps[..., None], changes
    step = (ahead - behind) / 2
    slopes = (rise - fall) / (2 * step)
    bends = (rise / ahead - fall / behind) / (2 * step)
    reach = np.fmax(abs(rise), abs(fall))
    span = np.fmax.reduce(reach)
    # The point itself is rounded too, by a good part of the lowest step.
    rounding = rounding + step[0] / 2 * abs(slopes[_LOWEST])
    noise = np.fmax(rounding, _noise(step, slopes, bends, span))

    margin = 2 * noise / step
    agreeing = np.maximum.accumulate(slopes - margin) <= np.minimum.accumulate(slopes + margin)
    # The last rung to agree is already bent by about its margin.
    rung = np.maximum(agreeing.sum(axis=0) - 2, 0)

    def at(values: np.ndarray, offset: int = 0) -> np.ndarray:
        return np.take_along_axis(values, np.minimum(rung + offset, len(step) - 1)[None], 0)[0]

    steepness = np.fmax.reduce([at(reach / step, offset) for offset in range(3)])
    unresolved = (at(margin) > 0.1 * steepness) & (noise > 1e-3 * span)
    for result in np.flatnonzero(unresolved):
        unresolved[result] = not _is_rounding(changes[..., result])
    return Climb(at(slopes), at(margin), unresolved)


def _noise(step: np.ndarray, slopes: np.ndarray, bends: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The largest departure from a parabola that is not a feature of the function."""
    drifts = np.diff(slopes, axis=0)
    misfits = np.fmax(abs(drifts), abs(np.diff(bends, axis=0)) * step[:-1]) * step[:-1]
    # A feature starts as a clean curve, or keeps growing with the step, or is large.
    curved = np.logical_or.accumulate(_is_steady(bends)[:-1] | _is_steady(drifts / step[1:] ** 2))
    padded = np.pad(misfits, ((0, 2), (0, 0)), constant_values=np.inf)
    growing = np.fmax(padded[1:-1], padded[2:]) > 4 * misfits
    is_noise = ~curved & ~growing & (misfits < 0.05 * span)
    is_noise[:_LOWEST] = ~curved[:_LOWEST]
    is_noise[0] = True
    return np.fmax.reduce(np.where(is_noise, misfits, 0))


def _is_steady(values: np.ndarray) -> np.ndarray:
    """Whether a value stays about the same, and not zero, over this rung and the next two."""
    alike = abs(np.diff(values, axis=0)) < 0.3 * abs(values[1:])
    return np.pad(alike[:-1] & alike[1:], ((0, 2), (0, 0)))


def _is_rounding(changes: np.ndarray) -> bool:
    """Whether a result holds only rounding errors or a jump: its values repeat or lie on a grid."""
    near = changes[:, :_LOWEST]
    if np.unique(near).size < near.size - 1:
        return True
    gaps = np.diff(np.unique(changes[np.isfinite(changes)]))
    if not gaps.size:
        return True
    units = np.outer(np.arange(1, 33), gaps / gaps.min())
    on_grid = (abs(units - np.round(units)) < 0.15) & (units < 1e4)
    return on_grid.mean(axis=1).max() > 0.8
