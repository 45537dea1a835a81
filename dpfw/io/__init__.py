"""Files: each format is read in one place and written in one place."""
