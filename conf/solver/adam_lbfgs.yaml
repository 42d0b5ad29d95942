defaults:
  - adam

_target_: rfpinn.training.optimizers.AdamThenLBFGS
adam_share: 0.5  # of the steps; L-BFGS takes the rest
iterations: 5
history: 50
