"""The rules that `host_trace` needs beyond index arithmetic: mostly those for floating point."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, special

from implicit_jax._base.programs import layout, numpy_rules
from implicit_jax._base.programs.numpy_rules import cast, cumulative, elementwise, reduction


def _dot(equation: JaxprEqn, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    (x_inner, y_inner), (x_batch, y_batch) = equation.params["dimension_numbers"]
    batch = [x.shape[axis] for axis in x_batch]
    inner = np.prod([x.shape[axis] for axis in x_inner], dtype=int)
    output: Any = equation.outvars[0]
    if not inner:
        return np.zeros(())

    def matrices(z: np.ndarray, first: Any, last: Any) -> np.ndarray:
        free = [axis for axis in range(z.ndim) if axis not in (*first, *last)]
        z = z.astype(np.promote_types(z.dtype, output.aval.dtype), copy=False)
        return z.transpose(*first, *free, *last).reshape(*batch, -1, inner)

    product = matrices(x, x_batch, x_inner) @ matrices(y, y_batch, y_inner).mT
    return product.reshape(output.aval.shape)


def _convolve(equation: JaxprEqn, image: np.ndarray, kernel: np.ndarray) -> np.ndarray | None:
    params, output = equation.params, equation.outvars[0]
    if params["batch_group_count"] > 1 or not kernel.size:
        return None
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    image, kernel = cast(image, output).transpose(image_axes), kernel.transpose(kernel_axes)
    pads = [(*p, d - 1) for p, d in zip(params["padding"], params["lhs_dilation"], strict=True)]
    image = layout.pad([image, np.zeros((), bool)], {"padding_config": [(0, 0, 0)] * 2 + pads})
    reach = (np.array(kernel.shape[2:], int) - 1) * params["rhs_dilation"] + 1
    windows = sliding_window_view(image, tuple(reach), tuple(range(2, image.ndim)))  # type: ignore
    steps = (1, 1, *params["window_strides"], *params["rhs_dilation"])
    windows = windows[tuple(slice(None, None, step) for step in steps)]
    taps, groups = list(range(4, kernel.ndim + 2)), params["feature_group_count"]
    windows = windows.reshape(len(image), groups, -1, *windows.shape[2:])
    kernel = kernel.reshape(groups, -1, *kernel.shape[1:])
    result = np.einsum(windows, [0, 1, 2, ..., *taps], kernel, [1, 3, 2, *taps], [0, 1, 3, ...])
    return result.reshape(len(image), -1, *result.shape[3:]).transpose(np.argsort(result_axes))


def _fft(equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    transform = getattr(fft, equation.params["fft_type"].name.lower() + "n")
    return transform(x, equation.params["fft_lengths"])


def _each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(equation: JaxprEqn, *stacks: np.ndarray) -> Any:
        results = list(map(numpy_rules.empty, equation.outvars))
        for member in np.ndindex(stacks[0].shape[:-2]):
            values = function(*(stack[member] for stack in stacks), **equation.params)
            for result, value in zip(results, values, strict=True):
                result[member] = value
        return results if equation.primitive.multiple_results else results[0]

    return rule


def _lu(matrix: np.ndarray) -> list[np.ndarray]:
    factors, pivots, _ = linalg.get_lapack_funcs("getrf", [matrix])(matrix)
    return [factors, pivots, _permutation(pivots, len(matrix))]


def _permutation(pivots: np.ndarray, size: int) -> np.ndarray:
    order = np.tile(np.arange(size), (*pivots.shape[:-1], 1))
    for member in np.ndindex(pivots.shape[:-1]):
        rows = order[member]
        for i, j in enumerate(pivots[member].tolist()):
            rows[i], rows[j] = rows[j], rows[i]
    return order


def _cholesky(matrix: np.ndarray) -> list[Any]:
    factor, failed = linalg.get_lapack_funcs("potrf", [matrix])(matrix, lower=True)
    return [np.nan if failed else factor]


def _triangular_solve(a: np.ndarray, b: np.ndarray, **params: bool) -> list[np.ndarray]:
    flags = not params["left_side"], params["lower"], params["transpose_a"], params["unit_diagonal"]
    a = a.conj() if params["conjugate_a"] else a
    return [linalg.get_blas_funcs("trsm", [a, b])(1, a, b, *flags)]


def _round(equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    if equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    return np.where(np.abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.rint(x))


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    result = np.empty(np.broadcast(real, imaginary).shape, complex)
    result.real, result.imag = real, imaginary
    return result


def _bitcast(equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    aval: Any = equation.outvars[0].aval
    return x.ravel().view(aval.dtype).reshape(aval.shape)


def _shift_right(kind: str) -> Callable[..., np.ndarray]:
    return lambda x, y: x.view(f"{kind}{x.itemsize}") >> y.view(f"{kind}{x.itemsize}")


def _platform_index(equation: JaxprEqn) -> int:
    platforms = equation.params["platforms"]
    return next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)


_DIGAMMA_AT_ZERO = np.nan if jax.__version_info__ < (0, 11) else -np.inf
_SAME_NAME = (
    *("acos", "acosh", "asin", "asinh", "atan", "atanh", "cbrt", "ceil", "conj", "cos", "cosh"),
    *("exp", "exp2", "floor", "imag", "log", "log2", "nextafter", "pow", "real", "sin", "sinh"),
    *("sqrt", "tan", "tanh"),
)
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    **{name: getattr(special, name) for name in ("erf", "erfc", "expm1", "log1p")},
    "add_any": np.add,
    "atan2": lambda y, x: np.arctan2(y, x) if x.dtype.kind == "f" else None,
    "bessel_i0e": special.i0e,
    "bessel_i1e": special.i1e,
    "complex": _complex,
    "digamma": lambda x: np.where(x == 0, _DIGAMMA_AT_ZERO, special.digamma(x)),
    "erf_inv": special.erfinv,
    "igamma": special.gammainc,
    "igammac": special.gammaincc,
    "is_finite": np.isfinite,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polygamma": lambda n, x: np.where(n == np.floor(n), special.polygamma(n, x), np.nan),
    "regularized_incomplete_beta": special.betainc,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_left": np.left_shift,
    "shift_right_arithmetic": _shift_right("i"),
    "shift_right_logical": _shift_right("u"),
    "zeta": special.zeta,
}
RULES: numpy_rules.Rules = {
    **numpy_rules.RULES,
    **{name: elementwise(function) for name, function in _ELEMENTWISE.items()},
    "argmax": lambda equation, x: x.argmax(*equation.params["axes"]),
    "argmin": lambda equation, x: x.argmin(*equation.params["axes"]),
    "bitcast_convert_type": _bitcast,
    "cholesky": _each_matrix(_cholesky),
    "conv_general_dilated": _convolve,
    "cumlogsumexp": cumulative(np.logaddexp),
    "cumprod": cumulative(np.multiply),
    "dot_general": _dot,
    "empty": lambda _: 0,
    "empty2": lambda _: 0,
    "fft": _fft,
    "lu": _each_matrix(_lu),
    "lu_pivots_to_permutation": lambda e, x: _permutation(x, e.params["permutation_size"]),
    "platform_index": _platform_index,
    "reduce_prod": reduction(np.multiply),
    "reduce_xor": reduction(np.bitwise_xor),
    "round": _round,
    "triangular_solve": _each_matrix(_triangular_solve),
}
