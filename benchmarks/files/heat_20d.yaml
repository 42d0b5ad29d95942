dim: 20
domain: {x: [-1, 1], t: [0, 1]}
fields: [u]
define: {g: exp(-sum(x^2)/(4*(t + 2)))/(1 + t/2)^(dim/2)}
equations: [u_t = lap(u)]
conditions: [u = g at t = 0, u = g on boundary]
exact: {u: g}
