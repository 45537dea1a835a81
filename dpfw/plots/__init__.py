"""Figures, drawn with matplotlib and no display."""

from dpfw.plots.views import plot

__all__ = ["plot"]
