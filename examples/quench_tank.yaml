# A hot ball cools in a small stirred bath. The bath's temperature W is a field that depends on time alone.
domain: {r: [0, 0.02], t: [0, 300]}
coordinates: spherical
fields: [T, W(t)]
parameters: {k: 40, rho_c: 3.8e6, h: 2000, bath: 800}
equations:
  - rho_c*T_t = k*lap(T)
  - bath*W_t = integral(h*(T - W) on boundary)
conditions:
  - T = 400 at t = 0
  - W(0) = 20
  - -k*dn(T) = h*(T - W) on boundary
outputs:
  centre: value(T at r = 0)
