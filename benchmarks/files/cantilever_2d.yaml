# A steel strip in plane stress is clamped at one end and bent by its own weight.
domain: {x: [0, 1], y: [0, 0.1]}
fields: [u, v]
parameters: {E: 210e9, nu: 0.3, weight: 7850*9.81, mu: E/(2*(1 + nu)), lambda: E*nu/(1 - nu^2)}
define:
  sxx: lambda*(u_x + v_y) + 2*mu*u_x
  syy: lambda*(u_x + v_y) + 2*mu*v_y
  sxy: mu*(u_y + v_x)
equations:
  - dx(sxx) + dy(sxy) = 0
  - dx(sxy) + dy(syy) = weight
conditions:
  - u = 0 on x = 0
  - v = 0 on x = 0
  - sxx*nx + sxy*ny = 0 on rest
  - sxy*nx + syy*ny = 0 on rest
