"""Pictures of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from . import _extras
from ._verify.decrease import decrease

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ._arrays import Array


def _draw(axes: Any, values: Array, **style: Any) -> None:
    """Leaves out what a logarithmic axis can't show."""
    shown = np.where(np.isfinite(values) & (values > 0), values, np.nan)
    axes.plot(np.arange(1, len(values) + 1), shown, marker="." if len(values) < 80 else None, **style)
    axes.set(xlabel="iteration", yscale="log" if np.isfinite(shown).any() else "linear")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(True, alpha=0.3)


def plot_history(history: Any, solution: ArrayLike | None) -> Any:
    pyplot = _extras.require("matplotlib.pyplot", "plot", "Result.plot")
    found = None if solution is None else decrease(history, solution)
    panels = 1 if found is None else 2
    figure, axes = pyplot.subplots(1, panels, figsize=(5.5 * panels, 3.8), squeeze=False, layout="constrained")
    _draw(axes[0, 0], np.maximum(history.residual, 1e-17))
    axes[0, 0].set(title="Residual", ylabel="relative error")
    if found is not None:
        _draw(axes[0, 1], found.squared_distance[1:], label="‖xᵏ − x*‖²", color="0.6")
        _draw(axes[0, 1], found.actual, label="its decrease")
        if np.isfinite(found.promised).any():
            _draw(axes[0, 1], found.promised, label=f"promised by {found.inequality}", linestyle="--")
        axes[0, 1].set(title="Distance to the solution")
        axes[0, 1].legend()
    return figure
