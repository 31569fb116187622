"""An external function's Jacobian at one point, applied on the host to rows of real vectors."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from implicit_jax._base.programs.keys import Static
from implicit_jax._external import differences
from implicit_jax._external.calls import ExternalCall, Layout
from implicit_jax._external.user_rules import apply_jacobian, apply_jvp, apply_vjp

SLOPES = {
    "forward": differences.forward_slope,
    "central": differences.central_slope,
    "complex": differences.complex_slope,
}
# Up to this many entries per tangent are perturbed one by one, as reverse mode perturbs them.
_FEW_ENTRIES = 32
_COLUMNS_AT_ONCE = 32


@dataclasses.dataclass(frozen=True)
class Rules:
    """Where derivatives come from: the user's rules, or `method` if there are none."""

    method: str
    jacobian: Static | None
    jvp: Static | None
    vjp: Static | None


class Linearization:
    """`J = ∂(inexact results)/∂(active operands)` of a call, at the given arrays."""

    def __init__(
        self, call: ExternalCall, rules: Rules, active: Sequence[int], arrays: Sequence[np.ndarray]
    ) -> None:
        self._call, self._rules, self._active, self._arrays = call, rules, active, arrays
        self._inexact = call.inexact_results
        self.inputs = Layout([call.operands[i] for i in active])
        self.outputs = Layout([call.results[i] for i in self._inexact])

    def push(self, tangents: np.ndarray) -> np.ndarray:
        """`J t` for each row `t`."""
        rules = self._rules
        if rules.jvp:
            return np.stack([self._jvp(rules.jvp, row) for row in tangents])
        if rules.jacobian:
            leaves = self._by_jacobian(rules.jacobian, self.inputs.unpack(tangents), False)
            return self.outputs.pack(leaves, tangents.shape[:1])
        if vjp := rules.vjp:
            rows = (self._vjp(vjp, unit) for unit in _units(self.outputs.size))
            return _dot_each(tangents, rows)
        return self._push_by_steps(tangents)

    def pull(self, cotangents: np.ndarray) -> np.ndarray:
        """`Jᵀ c` for each row `c`."""
        rules = self._rules
        if rules.vjp:
            return np.stack([self._vjp(rules.vjp, row) for row in cotangents])
        if rules.jacobian:
            leaves = conjugates(self.outputs.unpack(cotangents))
            leaves = conjugates(self._by_jacobian(rules.jacobian, leaves, True))
            return self.inputs.pack(leaves, cotangents.shape[:1])
        if jvp := rules.jvp:
            return _dot_each(cotangents, (self._jvp(jvp, u) for u in _units(self.inputs.size)))
        point = self._point()
        return _dot_each(cotangents, (self._column(point, i) for i in range(self.inputs.size)))

    def _jvp(self, rule: Static, tangent: np.ndarray) -> np.ndarray:
        tangents = dict(zip(self._active, self.inputs.unpack(tangent), strict=True))
        return self.outputs.pack(apply_jvp(rule.value, self._call, self._arrays, tangents))

    def _vjp(self, rule: Static, cotangent: np.ndarray) -> np.ndarray:
        leaves = conjugates(self.outputs.unpack(cotangent))
        leaves = apply_vjp(rule.value, self._call, self._arrays, self._active, leaves)
        return self.inputs.pack(conjugates(leaves))

    def _by_jacobian(
        self, rule: Static, leaves: list[np.ndarray], transposed: bool
    ) -> list[np.ndarray]:
        call = self._call
        return apply_jacobian(rule.value, call, self._arrays, self._active, leaves, transposed)

    def _push_by_steps(self, tangents: np.ndarray) -> np.ndarray:
        point = self._point()
        results = np.zeros((len(tangents), self.outputs.size))
        used = np.flatnonzero(tangents.any(axis=0))
        if used.size <= _FEW_ENTRIES * len(tangents):
            for entry in used.tolist():
                rows = np.flatnonzero(tangents[:, entry])
                results[rows] += np.outer(tangents[rows, entry], self._column(point, entry))
            return results
        for result, tangent in zip(results, tangents, strict=True):
            if not np.isfinite(tangent).all():
                result[:] = np.nan
                continue
            for weight, line in differences.split_direction(point, tangent):
                result += weight * SLOPES[self._rules.method](point, line)
        return results

    def _column(self, point: differences.BasePoint, entry: int) -> np.ndarray:
        weight, line = differences.axis_line(point, entry)
        return weight * SLOPES[self._rules.method](point, line)

    def _point(self) -> differences.BasePoint:
        leaves = self._evaluate(self._arrays)
        # The function may compute in less precision than was declared.
        dtypes = [dtype for _, dtype in (*self.inputs.types, *self.outputs.types)]
        dtypes += [leaf.dtype for leaf in leaves if leaf.dtype.kind in "fc"]
        eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
        x = self.inputs.pack([self._arrays[i] for i in self._active])
        point = differences.BasePoint(
            self._at, repr(self._call.fn), x, self.outputs.pack(leaves), eps, self.inputs.rounded
        )
        if self._rules.method == "complex":
            _check_complex_step(point, self._call.fn)
        return point

    def _at(self, x: np.ndarray) -> np.ndarray:
        arrays = list(self._arrays)
        for index, array in zip(self._active, self.inputs.unpack(x), strict=True):
            arrays[index] = array
        return self.outputs.pack(self._evaluate(arrays))

    def _evaluate(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        leaves = self._call.evaluate(arrays)
        return [leaves[i] for i in self._inexact]


def conjugates(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Between JAX's cotangents, which pair as `Re(c t)`, and those that pair as real vectors."""
    return [np.asarray(x.conj()) if x.dtype.kind == "c" else x for x in arrays]


def _check_complex_step(point: differences.BasePoint, fn: Static) -> None:
    """Compare with real differences, the only way to notice `abs` in one term of a sum."""
    advice = (
        "The complex step needs code that carries the imaginary part through: no abs, norm, real, "
        "conj, float() or real work arrays, and no kink at this point. Rewrite those, or use "
        'method="central".'
    )
    random = np.random.default_rng(0)
    suspect = np.ones(point.value.size, bool)
    # Rounding may mislead at one direction and step, but hardly thrice for the same result.
    for coarser in (1, 2, 5):
        probe = dataclasses.replace(point, eps=coarser * point.eps)
        tangent = random.uniform(1, 2, point.x.size) * np.where(point.x == 0, 1, point.x)
        miss = np.zeros(point.value.size)
        for _, line in differences.split_direction(point, np.nan_to_num(tangent)):
            try:
                slope = differences.complex_slope(point, line)
            except (TypeError, np.exceptions.ComplexWarning) as error:
                message = f"The external function {fn} rejects complex input ({error}). {advice}"
                raise TypeError(message) from error
            miss = np.fmax(miss, _relative_miss(probe, line, slope))
        suspect &= miss > 0
        if not suspect.any():
            return
    raise ValueError(
        f"The external function {fn} drops the imaginary part of its input: its complex-step "
        f"derivative is {miss[suspect].max():.2%} away from finite differences. {advice}"
    )


def _relative_miss(
    point: differences.BasePoint, line: differences.Line, slope: np.ndarray
) -> np.ndarray:
    real = differences.searched_slope(point, line)
    with np.errstate(all="ignore"):
        gap = np.abs(slope - real.slope)
        explained = 30 * real.error + point.eps ** (1 / 3) * real.magnitude
        wrong = (gap > explained) & (real.magnitude > 0)
        return np.where(wrong, gap / np.maximum(np.abs(slope), real.magnitude), 0)


def _units(size: int) -> Iterator[np.ndarray]:
    return (np.eye(1, size, index)[0] for index in range(size))


def _dot_each(rows: np.ndarray, vectors: Iterable[np.ndarray]) -> np.ndarray:
    """`rows @ column_stack(vectors)`, holding few vectors at a time."""
    remaining = iter(vectors)
    blocks = [np.empty((len(rows), 0))]
    while chunk := list(itertools.islice(remaining, _COLUMNS_AT_ONCE)):
        blocks.append(rows @ np.stack(chunk).T)
    return np.concatenate(blocks, axis=1)
