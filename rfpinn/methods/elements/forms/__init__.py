"""This package turns a problem's strong form into discrete equations on a polynomial space.

There are two discretisations. The main one is a hybridised interior-penalty discontinuous Galerkin method. Least
squares takes the problems that it cannot. Both are built from the parts in `terms` and `assembly`.

For the Galerkin method, start with `galerkin`, which states the form. Then read:

1. `weak_form`, which compiles a problem's residuals with `balances`, and `equation_type`, which
   classifies its equations;
2. `face_terms` and `penalty`, which give the test functions on the faces, and `value_jumps`, which defines the jump
   of a field that is discontinuous on an interface;
3. `boundary_terms`, which does so for any boundary condition, and `corner_forces` with `vertex_residuals` for a
   plate's free edges;
4. `loads`, which adds point sources, integral constraints and conditions at points, and `support_terms`, which
   imposes the supports inside the domain;
5. `linearised_terms`, which gives each term its partials and its test functions at one state, and
   `degenerate_diffusion`, which keeps the penalty positive where the diffusivity vanishes;
6. `observations`, which compares a solution with the data of an inverse problem.

For least squares, read `least_squares`, then `least_squares_terms` for its residuals and `weak_norm` for its norm.
"""
