# This inverse problem recovers the heat source q(x) in a rod from temperature readings.
# The readings were simulated with q = 30*sin(pi*x)^2 and noise of 0.005.
domain: {x: [0, 1]}
fields: [T]
unknowns: {q(x): 10}
observations: rod_readings.csv
equations: [-T_xx = q]
conditions: [T = 0 on boundary]
