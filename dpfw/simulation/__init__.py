"""Data with a known truth."""

from dpfw.simulation.experiment import simulate

__all__ = ["simulate"]
