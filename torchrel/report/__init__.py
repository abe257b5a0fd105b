"""Figures, and the folder of files that an engineer hands to a reviewer.

Every `plot_*` function draws on the `ax` it is given, or on a new figure, and returns the axes.
"""

from torchrel.report.folder import write
from torchrel.report.insight_plots import (
    plot_life,
    plot_partial_factors,
    plot_sensitivities,
    plot_sobol,
)
from torchrel.report.learning_plots import plot_learning, plot_predictions
from torchrel.report.model_plots import (
    plot_contours,
    plot_densities,
    plot_importance,
    plot_structure,
)
from torchrel.report.plots import plot_convergence, plot_fit, plot_risk, plot_sufficiency

__all__ = [
    "plot_contours",
    "plot_convergence",
    "plot_densities",
    "plot_fit",
    "plot_importance",
    "plot_learning",
    "plot_life",
    "plot_partial_factors",
    "plot_predictions",
    "plot_risk",
    "plot_sensitivities",
    "plot_sobol",
    "plot_structure",
    "plot_sufficiency",
    "write",
]
