# This inverse problem recovers the heat transfer coefficient h of a pin fin from thermocouple readings.
domain: {x: [0, 0.1]}
fields: [T]
parameters: {k: 200, D: 0.005, T_air: 20}
unknowns: {h: 10}                # The value is an initial guess.
observations: fin_readings.csv   # The readings were simulated with h = 45 and noise of 0.2 K.
equations:
  - k*T_xx = 4*h/D*(T - T_air)
conditions:
  - T = 100 at x = 0
  - T_x = 0 at x = 0.1
