_target_: rfpinn.models.elm.ELM
features: auto
range: auto  # weights and biases are uniform in [-range, range]
bias: true
activation: tanh  # or sin, gelu, silu
