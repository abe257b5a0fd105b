"""The base classes for your own marginal, estimator, strategy, driver and element.

A subclass needs no registration: give an object of it wherever a built-in one can go. The manual's
page on extending lists the hooks, and what each may use of its arguments.
"""

from torchrel.analysis.estimator import Estimator, Findings
from torchrel.optimization.drivers.driver import Driver
from torchrel.optimization.run import Strategy
from torchrel.probability.marginal import Marginal
from torchrel.structures.elements.element import Element

__all__ = ["Driver", "Element", "Estimator", "Findings", "Marginal", "Strategy"]
