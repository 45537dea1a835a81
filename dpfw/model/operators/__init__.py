"""What a unit source looks like in the data."""
