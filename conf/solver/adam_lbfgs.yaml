defaults:
  - adam

_target_: rfpinn.training.optimizers.AdamThenLBFGS
# Adam takes this fraction of the steps, and L-BFGS takes the rest.
adam_share: 0.5
# One training step has this many iterations of L-BFGS.
iterations: 5
# L-BFGS remembers this many of its updates.
history: 50
