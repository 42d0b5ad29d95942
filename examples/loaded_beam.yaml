# A simply supported beam carries a point load P at x = a.
domain: {x: [0, L]}
fields: [w]
parameters: {L: 4, a: 1.5, P: 2000, EI: 3.5e5}
equations: [EI*w_xxxx = P*delta(x - a)]
conditions: [w = 0 on boundary, w_xx = 0 on boundary]
outputs:
  under_load: value(w at x = a)
  moment: maximum(-EI*w_xx)
