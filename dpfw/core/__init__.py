"""The values that every stage passes around, and the one way to compile kernels and to use threads."""
