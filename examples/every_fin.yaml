# The key `vary` makes the fin parameter m a coordinate, so one solve gives the fin's efficiency for the whole range of m.
domain: {x: [0, 1]}
vary: {m: [0.2, 4]}
fields: [T]
equations: [T_xx = m^2*T]
conditions: [T = 1 on x = 0, dn(T) = 0 on x = 1]
outputs:
  efficiency: average(T)
