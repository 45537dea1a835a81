"""The paper's methods, `random` and `uniform`. They also serve a user's own step cost."""

from dpfw.solver.paper.algorithm import iterate

__all__ = ["iterate"]
