"""This package fits the unknown constants and functions of an inverse problem to observations.

A parameter here is an unknown constant, or one coefficient of the Legendre series of an unknown function. It is
not a degree of freedom of the fields: the solution methods eliminate those, and pass in the Jacobian with
respect to the parameters that remains.

Read `sensitivity` first, which gives the Gauss-Newton step of the parameters. It relies on `regularisation` to
keep unknown functions smooth, and on `uncertainty` for standard errors. `scaling` says how changes of the
parameters, and the observations, are weighed.
"""
