# A thick steel sphere is under internal pressure. S is the stress tensor, and S[theta, theta] is the hoop stress.
domain: {r: [a, b]}
coordinates: spherical
fields: [u]
parameters: {a: 0.1, b: 0.15, P: 50e6, E: 210e9, nu: 0.3}
define:
  strain: grad([u])
  S: E/(1 + nu)*(strain + nu/(1 - 2*nu)*trace(strain)*identity)
equations:
  - div(S) = 0
conditions:
  - dot(S, n) = -P*n on r = a
  - dot(S, n) = 0 on r = b
exact:
  u: P*a^3/(E*(b^3 - a^3))*((1 - 2*nu)*r + (1 + nu)*b^3/(2*r^2))  # This is Lamé's solution.
