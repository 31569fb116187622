"""Slopes of a NumPy function along a line: finite differences and the complex step.

The textbook step is a fixed fraction of the entry's size. That fails where the size says nothing
about the function: 1e-12 may be a capacitance, or a zero spoilt by rounding. So an entry near 1
gets the textbook formula, and any other a search among steps whose errors are estimated.

In float32 the textbook step is half a percent of the entry, which ordinary functions outrun. There
each slope is checked, and a doubtful one is settled by a ladder of steps.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from implicit_jax._external import ladder

# Irrational ratios, so that rounding errors do not line up and pass for a slope.
_NODES = (1.0, 3**0.5, 8**0.5)
# How far a discrepancy may exceed its estimate and still count as explained.
_SLACK = 16.0


@dataclasses.dataclass(frozen=True)
class BasePoint:
    """A function between real vectors, at the place where it is differentiated."""

    fn: Callable[[np.ndarray], np.ndarray]
    name: str
    x: np.ndarray
    value: np.ndarray
    eps: float  # Of the coarsest dtype among the arguments and results.
    rounded: Callable[[np.ndarray, np.ndarray], np.ndarray]  # Entries as their dtypes hold them.


class Line(NamedTuple):
    """The points `x[entries] + t * direction`, where `x` has magnitude `size` in units of `t`."""

    entries: np.ndarray
    direction: np.ndarray
    size: float
    ordinary: bool


class Estimate(NamedTuple):
    """A slope for each result, with its error and the largest difference quotient behind it."""

    slope: np.ndarray
    error: np.ndarray
    magnitude: np.ndarray
    bend: np.ndarray  # How much the quotients change with the step.
    step: float


def axis_line(point: BasePoint, entry: int) -> tuple[float, Line]:
    """The line along one entry, and the weight that turns its slope into a Jacobian column."""
    return _line(point, np.array([entry]), np.ones(1))


def split_direction(point: BasePoint, tangent: np.ndarray) -> Iterator[tuple[float, Line]]:
    """Write a tangent as a weighted sum of lines, each with entries that one step suits."""
    entries = np.flatnonzero(tangent)
    x, tangent = point.x[entries], tangent[entries]
    ordinary = _is_ordinary(x, point.eps)
    band = -np.log(point.eps) / 16
    with np.errstate(divide="ignore"):
        speed = np.floor(np.log(np.abs(tangent) / np.where(ordinary, np.abs(x), 1)) / band)
        size = np.where(ordinary, 0, np.floor(np.log(np.abs(x)) / (2 * band)))
    outward = np.where(ordinary, 0, np.where((x < 0) == (tangent < 0), 1, -1))
    groups = np.unique((4 * speed + outward) + 1j * np.nan_to_num(size), return_inverse=True)[1]
    order = np.argsort(groups, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        if members.size:
            yield _line(point, entries[members], tangent[members])


def forward_slope(point: BasePoint, line: Line) -> np.ndarray:
    """`(f(x + h) - f(x)) / h`."""
    if not line.ordinary:
        return _checked(point, line, None)
    step, change = _move(point, line, point.eps ** (1 / 2))
    return _checked(point, line, change / step)


def central_slope(point: BasePoint, line: Line) -> np.ndarray:
    """`(f(x + h) - f(x - h)) / 2h`."""
    if not line.ordinary:
        return _checked(point, line, None)
    ahead, rise = _move(point, line, point.eps ** (1 / 3))
    behind, fall = _move(point, line, -(point.eps ** (1 / 3)))
    return _checked(point, line, (rise - fall) / (ahead - behind))


def complex_slope(point: BasePoint, line: Line) -> np.ndarray:
    """`Im f(x + ih) / h`. Nothing is subtracted, so `h` need only avoid underflow."""
    step = max(point.eps**1.5 * (line.size or 1.0), point.eps**3)
    moved = point.x.astype(complex)
    moved[line.entries] += 1j * step * line.direction
    return point.fn(moved).imag / step


def searched_slope(point: BasePoint, line: Line) -> Estimate:
    """For each result, the estimate from the largest step that the smaller ones bear out."""
    rung = point.eps ** (-1 / 4)
    home = max(line.size, 1.0)
    with np.errstate(all="ignore"):
        first = _estimate(point, line, home)
        flat = first.magnitude == 0
        smaller = {max(line.size, 1 / rung), line.size or point.eps} if line.size < 1 else ()
        settled = (
            not flat.all()
            and np.all(flat | _is_sharp(point, first))
            and all(_is_rounding(point, _estimate(point, line, s), first).all() for s in smaller)
        )
        return first if settled else _climb(point, line, home, rung)


def _checked(point: BasePoint, line: Line, slope: np.ndarray | None) -> np.ndarray:
    """The textbook `slope`, or for None a searched one. In float32 it must be borne out."""
    slope = searched_slope(point, line).slope if slope is None else slope
    # The size of an entry near zero gives the ladder no footing, and the search has covered it.
    if point.eps != np.finfo(np.float32).eps or line.size <= point.eps**0.5:
        return slope
    with np.errstate(all="ignore"):
        other = _estimate(point, line, 0.7 * line.size)
        doubtful = ~(abs(slope - other.slope) + other.error <= 0.01 * abs(slope))
        flat = (slope == 0) & ((other.magnitude == 0) | (not line.ordinary))
        doubtful &= ~flat & np.isfinite(point.value)
        if not doubtful.any():
            return slope
        steps = ladder.rungs(1.5 * point.eps * line.size, 0.5 * max(line.size, 1))
        moves = [[_try_move(point, line, side * step) for step in steps] for side in (1, -1)]
        found = ladder.climb(
            np.array([[step for step, _ in side] for side in moves]),
            np.array([[change[doubtful] for _, change in side] for side in moves]),
            point.eps * abs(point.value[doubtful]) / 2,
        )
        refuted = ~(abs(slope[doubtful] - found.slope) <= found.error / 2)
        # A slope that is lost in its own error may be noise, and must not replace a smaller one.
        refuted &= (abs(found.slope) > 4 * found.error) | (abs(found.slope) < abs(slope[doubtful]))
    if found.unresolved.any():
        raise ValueError(
            f"The external function {point.name} varies too fast for differences in float32 where "
            f"an entry is {point.x[line.entries[0]]:.7g}: no step is both clear of rounding and "
            'short of its curvature. Use float64, with jax.config.update("jax_enable_x64", True), '
            "or give it a jacobian=, jvp= or vjp= rule."
        )
    slope[doubtful] = np.where(refuted, found.slope, slope[doubtful])
    return slope


def _climb(point: BasePoint, line: Line, home: float, rung: float) -> Estimate:
    lowest = max(line.size, point.eps**2) if line.size < 1 else line.size * point.eps ** (1 / 2)
    below = int(np.log(home / lowest) / np.log(rung) - 0.25)
    scales = [home * rung**power for power in range(-below, 5)]
    start = line.size if point.eps**6 < line.size < lowest else lowest
    tried = [_estimate(point, line, start)]
    best = tried[0]
    for scale in scales:
        new = _estimate(point, line, scale)
        better = _refines(point, best, new)
        if scale <= home:
            explained = np.all([_is_rounding(point, old, new) for old in tried], axis=0)
            differs = _is_clear(new) & (abs(new.slope - best.slope) > _SLACK * new.error)
            better |= (explained & (differs | _is_sharp(point, new))) | ~np.isfinite(best.slope)
            # The function was flat at all smaller steps. If rounding hid its slope, the same slope
            # shows on the other side. If not, this is a kink, and the flat side is right.
            woke = (best.magnitude <= point.eps**0.5 * new.magnitude) & _is_clear(new) & ~better
            if woke.any():
                step, change = _try_move(point, line, -new.step)
                better |= woke & (abs(change / step - new.slope) <= abs(new.slope) / 2)
        slope, error, magnitude, bend = np.where(better, new[:4], best[:4])
        best = Estimate(slope, error, magnitude, bend, new.step)
        tried.append(new)
        unresolved = ~_is_sharp(point, best) & ((magnitude > 0) | ~magnitude.any())
        if scale >= home and not np.any(better & unresolved):
            break
    return best


def _estimate(point: BasePoint, line: Line, scale: float) -> Estimate:
    """Extrapolate three quotients to step zero. One-sided, so that `log` and `sqrt` survive."""
    step = scale * point.eps ** (1 / 3)
    moves = [_try_move(point, line, step * node) for node in _NODES]
    (a, qa), (b, qb), (c, qc) = ((t / step, change / t) for t, change in moves)
    near, far = (b * qa - a * qb) / (b - a), (c * qb - b * qc) / (c - b)
    slope = (c * near - a * far) / (c - a)
    error = abs(slope - near) + point.eps * abs(point.value) / step
    return Estimate(slope, error, np.max(np.abs([qa, qb, qc]), axis=0), abs(qc - qa), step)


def _is_sharp(point: BasePoint, estimate: Estimate) -> np.ndarray:
    return estimate.error < point.eps**0.45 * estimate.magnitude


def _is_clear(estimate: Estimate) -> np.ndarray:
    return estimate.error < 0.02 * estimate.magnitude


def _refines(point: BasePoint, old: Estimate, new: Estimate) -> np.ndarray:
    """Whether `new` is a more accurate estimate of the same slope."""
    agrees = abs(new.slope - old.slope) <= _SLACK * old.error
    # The error of a noisy `old` may be understated, so agreement is not required of it. It is
    # enough that `new` has a like size, or that `new` is clear while `old` is not.
    noisy = ~_is_sharp(point, old) & (old.magnitude > new.magnitude / _SLACK)
    alike = new.magnitude > old.magnitude / _SLACK
    jump = ~_is_clear(old) & _is_clear(new)
    return (new.error < old.error) & (agrees | (noisy & (alike | jump)))


def _is_rounding(point: BasePoint, small: Estimate, large: Estimate) -> np.ndarray:
    """Whether `small` differs from `large` by no more than rounding at the larger scale."""
    # The terms of a sum may well be larger than its value and its slope suggest.
    terms = abs(point.value) + 4 * large.magnitude * large.step / point.eps ** (1 / 3)
    gap = abs(small.slope - large.slope)
    # Rounding looks like stairs or noise. A clean curve means that the small scale is real.
    curved = _is_sharp(point, small) & (small.bend > _SLACK * small.error)
    curved &= small.magnitude > large.magnitude / _SLACK
    allowed = large.error + np.where(curved, small.bend / 4, point.eps * terms / small.step)
    return gap <= _SLACK * allowed


def _try_move(point: BasePoint, line: Line, step: float) -> tuple[float, np.ndarray]:
    try:
        return _move(point, line, step)
    except Exception:
        # A trial step may leave the function's domain. If all do, the slope is NaN.
        return step, np.full_like(point.value, np.nan)


def _move(point: BasePoint, line: Line, step: float) -> tuple[float, np.ndarray]:
    """The step as rounding leaves it, and the change in the function."""
    start = point.x[line.entries]
    moved = point.x.copy()
    moved[line.entries] = point.rounded(start + step * line.direction, line.entries)
    taken = (moved[line.entries] - start) @ line.direction / (line.direction @ line.direction)
    return taken, point.fn(moved) - point.value


def _line(point: BasePoint, entries: np.ndarray, tangent: np.ndarray) -> tuple[float, Line]:
    x = point.x[entries]
    ordinary = bool(_is_ordinary(x[0], point.eps))
    weight = np.max(np.abs(tangent / x if ordinary else tangent))
    if not ordinary and (x[0] < 0) != (tangent[0] < 0):
        weight = -weight  # Positive steps lead away from zero.
    size = 1.0 if ordinary else float(np.max(np.abs(x), where=np.isfinite(x), initial=0))
    return weight, Line(entries, tangent / weight, size, ordinary)


def _is_ordinary(x: np.ndarray, eps: float) -> np.ndarray:
    return (eps ** (1 / 8) <= np.abs(x)) & (np.abs(x) <= eps ** (-1 / 8))
