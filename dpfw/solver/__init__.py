"""The minimisers of the energy. They know nothing of files or progress bars."""
