# This eigenproblem gives the first three natural frequencies of a steel ruler that is clamped at one end.
domain: {x: [0, 0.3]}
fields: [w]
parameters: {E: 210e9, rho: 7850, thickness: 0.001}
eigenvalues: {name: omega2, count: 3}
equations: [E*thickness^2/12*w_xxxx = rho*omega2*w]
conditions: [w = w_x = 0 on x = 0, w_xx = w_xxx = 0 on x = 0.3]
outputs:
  hertz: sqrt(omega2)/(2*pi)
