"""Figures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from .charts import gain_curve, history, rehearsal, selection
from .maps import field, sensors, spread, uncertainty

__all__ = [
    "field",
    "gain_curve",
    "history",
    "rehearsal",
    "selection",
    "sensors",
    "spread",
    "uncertainty",
]
