# An inverse problem: the heat transfer coefficient of a pin fin, from thermocouple readings.
domain: {x: [0, 0.1]}
fields: [T]
parameters: {k: 200, D: 0.005, T_air: 20}
unknowns: {h: 10}                # a first guess
observations: fin_readings.csv   # simulated with h = 45 and noise of 0.2 K
equations:
  - k*T_xx = 4*h/D*(T - T_air)
conditions:
  - T = 100 at x = 0
  - T_x = 0 at x = 0.1
