"""Trial functions and their derivatives."""
