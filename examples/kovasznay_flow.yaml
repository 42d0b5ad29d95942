# This is the steady Navier-Stokes flow behind a grid (Kovasznay, 1948).
# It has three fields, and a condition at one point fixes the level of the pressure.
domain: {x: [-0.5, 1], y: [-0.5, 1.5]}
fields: [u, v, p]
parameters:
  Re: 40
  decay: Re/2 - sqrt(Re^2/4 + 4*pi^2)
define:
  U: 1 - exp(decay*x)*cos(2*pi*y)
  V: decay/(2*pi)*exp(decay*x)*sin(2*pi*y)
equations:
  - dot([u, v], grad(u)) + p_x = lap(u)/Re
  - dot([u, v], grad(v)) + p_y = lap(v)/Re
  - div([u, v]) = 0
conditions:
  - u = U on boundary
  - v = V on boundary
  - p = 0 at x = 0 and y = 0
exact:
  u: U
  v: V
  p: (1 - exp(2*decay*x))/2
