"""Pictures of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from . import _extras
from ._decrease import decrease

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ._arrays import Array

_LEAST_SHOWN = 1e-17
"""Stands for a residual of zero, which a logarithmic axis lacks."""


def _draw(axes: Any, values: Array, **style: Any) -> None:
    """Leaves out what a logarithmic axis can't show."""
    shown = np.where(np.isfinite(values) & (values > 0), values, np.nan)
    axes.plot(np.arange(1, len(values) + 1), shown, marker="." if len(values) < 80 else None, **style)
    axes.set(xlabel="iteration", yscale="log" if np.isfinite(shown).any() else "linear")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(True, alpha=0.3)


def _draw_errors(axes: Any, errors: Array, settings: tuple[str, float] | None, label: str | None, measure: str) -> None:
    method, tol = settings or (measure, None)
    _draw(axes, np.maximum(errors, _LEAST_SHOWN), label=method if label is None else label)
    # Runs that are compared share the line of a common tolerance.
    if (
        tol is not None
        and measure == "residual"
        and all(line.get_label() != f"tol = {tol:g}" for line in axes.collections)
    ):
        across = axes.get_yaxis_transform()
        axes.hlines(tol, 0, 1, transform=across, colors="0.4", linestyles=":", label=f"tol = {tol:g}")
    axes.set(title=measure.capitalize(), ylabel="relative error" if measure == "residual" else "absolute error")
    axes.legend()


def plot_history(
    history: Any,
    settings: tuple[str, float] | None,
    solution: ArrayLike | None,
    ax: Any,
    label: str | None,
    measure: str,
) -> Any:
    if measure not in ("residual", "error"):
        raise ValueError(f'measure must be "residual" or "error", not {measure!r}')
    errors = getattr(history, measure)
    if errors is None:
        raise ValueError('measure="error" needs a history with errors, and this one was stored without them')
    pyplot = _extras.require("matplotlib.pyplot", "plot", "Result.plot")
    if ax is not None:
        if not isinstance(ax, pyplot.Axes):
            raise TypeError(f"ax must be a matplotlib Axes, not {type(ax).__name__}")
        if solution is not None:
            raise ValueError("ax takes the residual alone; leave out either ax or solution")
        _draw_errors(ax, errors, settings, label, measure)
        return ax.figure
    found = None if solution is None else decrease(history, solution)
    panels = 1 if found is None else 2
    figure, axes = pyplot.subplots(1, panels, figsize=(5.5 * panels, 3.8), squeeze=False, layout="constrained")
    _draw_errors(axes[0, 0], errors, settings, label, measure)
    if found is not None:
        _draw(axes[0, 1], found.squared_distance[1:], label="‖xᵏ − x*‖²", color="0.6")
        _draw(axes[0, 1], found.actual, label="its decrease")
        if np.isfinite(found.promised).any():
            _draw(axes[0, 1], found.promised, label=f"promised by {found.inequality}", linestyle="--")
        axes[0, 1].set(title="Distance to the solution")
        axes[0, 1].legend()
    return figure
