# A steam pipe is wrapped in insulation whose conductivity is tabulated against temperature.
# The outputs are the heat lost per metre of pipe, and the temperature of the outer surface.
domain: {r: [0.05, 0.09]}
coordinates: cylindrical
fields: [T]
parameters: {h: 12, T_steam: 250, T_air: 20}
tables: {k: mineral_wool.csv}
equations: [div(k(T)*grad(T)) = 0]
conditions:
  - T = T_steam on r = 0.05
  - -k(T)*dn(T) = h*(T - T_air) on r = 0.09
outputs:
  loss: integral(h*(T - T_air) on r = 0.09)
  skin: value(T at r = 0.09)
