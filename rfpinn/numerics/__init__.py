"""This package holds general numerical algorithms. They work on vectors, matrices and callbacks, and know
nothing of the problem that those come from.

- Nonlinear equations: read `newton` first, whose two protocols are all that a caller must implement. Then
  read `continuation`, for when Newton's method fails, and `anderson`, for fixed-point iterations.
  `breakdown` holds the exception for an iteration that cannot go on.
- Nonlinear least squares is in `levenberg_marquardt`.
- Stiff and differential-algebraic equations: `implicit_system` is the protocol, `radau` takes one step, and
  `step_control` chooses its length.
- Linear algebra is in the subpackage `linalg`.
- Points and weights come from `quadrature` and `sobol`.
- Resources: `clock` enforces a time limit, `communicator` joins the processes of a distributed run, and
  `threads` shares out the cores of one process.
- `precision` names the limits of float64.
"""
