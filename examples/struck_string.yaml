# A guitar string starts flat, with an initial velocity.
# The equation is of second order in time, so it needs two initial conditions.
domain: {x: [0, L], t: [0, 0.005]}
fields: [u]
parameters: {L: 0.65, c: 286, speed: 0.4}
equations:
  - u_tt = c^2*u_xx
conditions:
  - u = 0 on boundary
  - u = 0 at t = 0
  - u_t = speed*sin(2*pi*x/L) at t = 0
exact:
  u: speed*L/(2*pi*c)*sin(2*pi*x/L)*sin(2*pi*c*t/L)
