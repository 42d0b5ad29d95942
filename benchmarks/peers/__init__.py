"""One runner for each solver. Each has `solve(problem, seed, **settings)`, which returns a function of points."""
