"""The residuals of a problem, in the form that every model and solver shares.

Read the files in this order:

1. `operator` compiles the equations and conditions, with their partial derivatives.
2. `rows` places an operator at points, and evaluates its residual and its partials there.
   `tabulated_rows` repeats that cheaply, for the least-squares fits in one basis.
3. `collocation` draws those points.
4. The package `scales` estimates the offset and size of each field, and the size of each residual.
5. `loss` builds the objective of the gradient solvers, and `validation` scores a function at unseen points.
6. The package `narrow` finds spikes and fronts in the data that could fall between any method's points.

Two files stand apart: `guess` turns the user's initial guess into a discrete function, and `fluxes` reads
the divergence form of the equations.
"""
