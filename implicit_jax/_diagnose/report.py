"""What `diagnose` found, as a table and as a picture."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

_MAX_PIXELS = 300


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """The findings of `diagnose`. It prints as a table. A figure that is unknown is NaN.

    Attributes:
        problems: The message of each check that failed.
        unknowns: The number of entries in `y`.
        residual_norm: `max|r|` at the solver's answer.
        newton_step: `max|A⁻¹r|`, about the distance to the true root.
        derivative_error: The relative error that this distance gives the uncorrected derivative.
        condition: An estimate of `‖A‖₂‖A⁻¹‖₂`.
        scaled_condition: An estimate of the condition number in the best units. It decides
            whether `A` is singular. Only factorisations give it.
        linear_solver: The linear solver, and why it was chosen.
        calls_host: Whether the linear solver calls the host.
        finite_difference_error: The least of `finite_difference_errors`.
        finite_difference_steps: The steps, relative to each argument's size.
        finite_difference_errors: At each step, the relative gap between the derivative and
            central differences of the real solver, along one direction in all its arguments.
        pattern: The sparsity pattern of `A`, or `None` if it is too full to store.

    Example:
        >>> import implicit_jax as ij
        >>> report = ij.diagnose(ij.newton(lambda y, x: y**3 + y - x), 0.0, 2.0)
        >>> report.ok, report.linear_solver
        (True, 'Dense (division: small)')
    """

    problems: tuple[str, ...]
    unknowns: int = 0
    residual_norm: float = math.nan
    newton_step: float = math.nan
    derivative_error: float = math.nan
    condition: float = math.nan
    scaled_condition: float = math.nan
    linear_solver: str = "none"
    calls_host: bool = False
    finite_difference_error: float = math.nan
    finite_difference_steps: np.ndarray = field(default_factory=lambda: np.empty(0))
    finite_difference_errors: np.ndarray = field(default_factory=lambda: np.empty(0))
    pattern: scipy.sparse.csr_array | None = None

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    def __repr__(self) -> str:
        rows = {
            "ok": "yes" if self.ok else "no",
            "unknowns": f"{self.unknowns:,}",
            "residual norm": _figure(self.residual_norm),
            "Newton step": _figure(self.newton_step),
            "derivative error": _figure(self.derivative_error),
            "condition": _figure(self.condition),
            "scaled condition": _figure(self.scaled_condition),
            "linear solver": self.linear_solver,
            "calls the host": "yes" if self.calls_host else "no",
            "finite difference error": _figure(self.finite_difference_error),
        }
        width = max(map(len, rows)) + 2
        return "\n".join(
            textwrap.fill(
                text, 100, initial_indent=label.ljust(width), subsequent_indent=" " * width
            )
            for label, text in [*rows.items(), *(("problem", each) for each in self.problems)]
        )

    def plot(self) -> Any:
        """Return a Matplotlib figure: the pattern of `A`, and the error of finite differences."""
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Report.plot() needs Matplotlib: pip install matplotlib") from error
        figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
        self._draw_pattern(left)
        self._draw_errors(right)
        return figure

    def _draw_pattern(self, axes: Any) -> None:
        if self.pattern is None:
            return _say(axes, "Jacobian", "no sparse pattern")
        height, width = self.pattern.shape
        # A large pattern is binned, and a pixel is dark if any entry falls in it.
        image = np.zeros((min(height, _MAX_PIXELS), min(width, _MAX_PIXELS)))
        rows, columns = (index.astype(np.int64) for index in self.pattern.nonzero())
        image[rows * image.shape[0] // height, columns * image.shape[1] // width] = 1
        extent = (-0.5, width - 0.5, height - 0.5, -0.5)
        axes.imshow(image, cmap="Blues", vmin=0, vmax=1, extent=extent, interpolation="nearest")
        axes.locator_params(integer=True, nbins=5, min_n_ticks=1)
        title = f"Jacobian: {self.pattern.nnz:,} entries"
        axes.set(title=title, xlabel="unknown", ylabel="equation")

    def _draw_errors(self, axes: Any) -> None:
        known = np.isfinite(self.finite_difference_errors)
        if not known.any():
            return _say(axes, "Finite differences", "none could be compared")
        errors = np.maximum(self.finite_difference_errors[known], np.finfo(float).eps)
        axes.loglog(self.finite_difference_steps[known], errors, "o-")
        axes.grid(alpha=0.3)
        title = f"Finite differences: least error {self.finite_difference_error:.1e}"
        axes.set(title=title, xlabel="relative step", ylabel="relative error")


def _say(axes: Any, title: str, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set(title=title, xticks=[], yticks=[])


def _figure(value: float) -> str:
    return "unknown" if math.isnan(value) else f"{value:.2e}"
