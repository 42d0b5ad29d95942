# Fluid flows steadily past a cylinder in a channel at Re 20. This is case 2D-1 of Schaefer and Turek (1996).
domain: {x: [0, 2.2], y: [0, 0.41]}
shapes:
  cylinder: {ball: {center: [0.2, 0.2], radius: 0.05}}
geometry: domain - cylinder
fields: [u, v, p]
parameters: {nu: 0.001, peak: 0.3, height: 0.41}
equations:
  - u*u_x + v*u_y + p_x = nu*lap(u)
  - u*v_x + v*v_y + p_y = nu*lap(v)
  - u_x + v_y = 0
conditions:
  - u = 4*peak*y*(height - y)/height^2 on x = 0
  - v = 0 on x = 0
  - nu*u_x = p on x = 2.2
  - v_x = 0 on x = 2.2
  - u = 0 on rest
  - v = 0 on rest
