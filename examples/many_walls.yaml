# Heat diffuses in a ten-dimensional cube with insulated walls. The initial values vary along every coordinate.
dim: 10
domain: {x: [0, 1], t: [0, 0.1]}
fields: [u]
equations: [u_t = lap(u)]
conditions: [u = prod(1 + cos(pi*x)/2) at t = 0, dn(u) = 0 on boundary]
exact: {u: prod(1 + cos(pi*x)*exp(-pi^2*t)/2)}
