# The domain is one periodic cell of a square array of fibres.
# The effective conductivity is the mean flux under a unit temperature gradient.
domain: {x: [0, 1], y: [0, 1]}
shapes: {fibre: {ball: {center: [0.5, 0.5], radius: 0.25}}}
fields: [w]
define:
  k: where(inside(fibre), 10, 1)
  q: k*(grad(w) + [1, 0])
equations: [div(q) = 0]
conditions: [periodic in x, periodic in y, average(w) = 0]
outputs:
  conductivity: average(q[x])
