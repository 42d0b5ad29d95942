"""From text to an immutable Problem, and what follows from it alone."""
