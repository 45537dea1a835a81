"""Shortest paths through the frames: the linear step of Frank-Wolfe."""
