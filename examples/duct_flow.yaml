# Oil flows through a square duct. The integral condition fixes the flow rate Q,
# and so determines the unknown pressure gradient G.
domain: {x: [0, 0.02], y: [0, 0.02]}
fields: [w]
parameters: {mu: 0.1, Q: 1e-4}
unknowns: {G: 1000}
equations: [-mu*lap(w) = G]
conditions: [w = 0 on boundary, integral(w) = Q]
