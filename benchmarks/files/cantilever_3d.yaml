# A square steel bar is clamped at one end and bent by its own weight.
domain: {x: [0, 1], y: [0, 0.1], z: [0, 0.1]}
fields: [u, v, w]
parameters: {E: 210e9, nu: 0.3, weight: 7850*9.81, mu: E/(2*(1 + nu)), lambda: 2*mu*nu/(1 - 2*nu)}
define:
  dilation: u_x + v_y + w_z
  sxx: lambda*dilation + 2*mu*u_x
  syy: lambda*dilation + 2*mu*v_y
  szz: lambda*dilation + 2*mu*w_z
  sxy: mu*(u_y + v_x)
  sxz: mu*(u_z + w_x)
  syz: mu*(v_z + w_y)
equations:
  - dx(sxx) + dy(sxy) + dz(sxz) = 0
  - dx(sxy) + dy(syy) + dz(syz) = 0
  - dx(sxz) + dy(syz) + dz(szz) = weight
conditions:
  - u = 0 on x = 0
  - v = 0 on x = 0
  - w = 0 on x = 0
  - sxx*nx + sxy*ny + sxz*nz = 0 on rest
  - sxy*nx + syy*ny + syz*nz = 0 on rest
  - sxz*nx + syz*ny + szz*nz = 0 on rest
