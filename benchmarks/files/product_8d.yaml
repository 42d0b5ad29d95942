dim: 8
domain: {x: [0, 1]}
fields: [u]
equations: [-lap(u) = dim*pi^2*prod(sin(pi*x))]
conditions: [u = 0 on boundary]
exact: {u: prod(sin(pi*x))}
