"""How good a result is, and how far from a truth."""
