# A mass swings on a damped spring. The equation and its initial conditions are in textbook notation.
domain: {t: [0, 10]}
fields: [y]
equations:
  - y'' + 0.4*y' + 4.04*y = 0
conditions:
  - y(0) = 0
  - y'(0) = 2
exact: {y: exp(-0.2*t)*sin(2*t)}
