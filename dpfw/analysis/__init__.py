"""The physics in a movie's tracks: diffusion, its exponent, and a summary of each track."""
