"""This package computes a problem's outputs: formulas built from integrals, averages, extremes and point values.

Each of those operations is a reduction, which turns a formula on a place in space into one number. That number
may still depend on time and on the varied parameters. One choice of those remaining coordinates is called a
station. A steady problem with no varied parameter has a single station, with no coordinates. A place is a union
of clauses, each of which is a conjunction of surfaces, fixed coordinates and inequalities.

Several discrete functions, such as a solution and a more accurate one, can be evaluated together. All use the
points that were chosen for the first, so that their differences are not lost in quadrature error. Only the
points that follow a function's own fronts differ.

A point lists its `region.shape_dim` spatial coordinates first, and then those of its station: any varied
parameters, and time last.

Read the files in this order:

1. `measured_output` evaluates one output, with the sizes that its error is judged against. Those start from the
   typical sizes of integrands, which `magnitudes` gives.
2. `evaluator` evaluates any formula with reductions in it, and sends each reduction to its algorithm.
3. `integrand` and `reduction_result` are what those algorithms take and return.
4. `integration_mesh` builds the cells on which they start.
5. `adaptive_quadrature` integrates in up to three dimensions, with error bounds from `quadrature_errors` and
   `kinks`, and with points from `front_rule` where the integrand jumps with the solution.
   `quasi_monte_carlo` integrates in more.
6. `extremes` finds the peaks that could be the maximum, with the help of `sample_neighbours`, and `peak_search`
   climbs them, also along a `level_set`.
"""
