# A hot pipe runs through a steel plate, whose left edge is held at room temperature. The units are SI.
domain: {x: [0, 0.1], y: [0, 0.05]}
shapes: {pipe: {ball: {center: [0.06, 0.025], radius: 0.01}}}
geometry: domain - pipe
fields: [T]
parameters: {k: 15, h: 250}
equations: [div(k*grad(T)) = 0]
conditions:
  - T = 293.15 on x = 0
  - -k*dn(T) = h*(T - 350) on pipe
  - dn(T) = 0 on rest
