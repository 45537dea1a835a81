"""Read, estimate, solve, track. Here a config becomes plain arguments, and the outcome a result."""
