"""Tracks from a movie, in which each source lights a few pixels."""
