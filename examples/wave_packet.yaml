# The wave packet of a free quantum particle drifts and spreads. The field is complex because the problem uses i.
domain: {x: [-12, 16], t: [0, 1.5]}
fields: [psi]
equations: [i*psi_t = -psi_xx/2]
conditions:
  - psi = exp(-x^2/2 + 2*i*x)/pi^0.25 at t = 0
  - psi = 0 on boundary
outputs:
  position: integral(x*abs(psi)^2)
