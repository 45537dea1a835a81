"""After the solve: from the optimiser's curves to one track for each source."""
