# A brick wall is insulated with mineral wool. The conductivity jumps between them, and the heat flux stays continuous.
domain: {x: [0, 0.3]}
fields: [T]
parameters:
  brick: 0.7
  wool: 0.04
  flux: (20 + 5)/(1/8 + 0.2/brick + 0.1/wool)
define:
  k: where(x < 0.2, brick, wool)
equations:
  - div(k*grad(T)) = 0
conditions:
  - -k*dn(T) = 8*(T - 20) at x = 0   # This side exchanges heat with the room's air.
  - T = -5 at x = 0.3
exact:
  T: 20 - flux*(1/8 + min(x, 0.2)/brick + max(x - 0.2, 0)/wool)
