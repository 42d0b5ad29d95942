"""The verdict: error estimates, checks of the data, well-posedness, and the causes of stopping."""
