# This eigenproblem gives the modes of a round membrane. The eigenvalues are the squared zeros of Bessel functions.
domain: {x: [-1, 1], y: [-1, 1]}
shapes: {skin: {ball: {center: [0, 0], radius: 1}}}
geometry: skin
fields: [w]
eigenvalues: {name: k2, count: 6}
equations: [-lap(w) = k2*w]
conditions: [w = 0 on boundary]
