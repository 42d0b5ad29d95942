# In this viscous Burgers flow, a sine wave steepens into a front about 0.005 wide at x = 0.
# The solver resolves the front with adaptive elements and time steps.
domain: {x: [-1, 1], t: [0, 1]}
fields: [u]
parameters: {nu: 0.01/pi}
equations:
  - u_t + u*u_x = nu*u_xx
conditions:
  - u = -sin(pi*x) at t = 0
  - u = 0 on boundary
