# This is the advection-diffusion equation from section 3.4 of Liao's paper.
domain: {x: [-1, 1], t: [0, 1]}
fields: [u]
define:
  g: sin(x)*exp(-t)
  f: dt(g) - dx(dx(g)) + dx(g)
equations:
  - u_t - u_xx + u_x = f
conditions:
  - u = g on boundary
  - u = g at t = 0
exact: {u: g}
