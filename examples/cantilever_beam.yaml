# A steel cantilever bends under a uniform load.
# The equation is of fourth order, and both ends have conditions on derivatives.
domain: {x: [0, L]}
fields: [w]
parameters: {L: 2, E: 2.1e11, I: 0.05*0.1^3/12, q: 800}
equations:
  - E*I*w_xxxx = q
conditions:
  - w = 0 at x = 0       # This end is clamped.
  - w_x = 0 at x = 0
  - w_xx = 0 at x = L    # This end is free, so it has no moment and no shear force.
  - w_xxx = 0 at x = L
exact:
  w: q*x^2*(6*L^2 - 4*L*x + x^2)/(24*E*I)
