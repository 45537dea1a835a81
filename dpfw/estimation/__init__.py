"""Before the solve: what the data says about its own noise, background, widths and prices."""
