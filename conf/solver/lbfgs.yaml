_target_: rfpinn.training.optimizers.LBFGS
lr: 1.0
schedule: constant
# One training step has this many iterations of L-BFGS.
iterations: 5
# L-BFGS remembers this many of its updates.
history: 50
# The loss is interior_weight * mean(equation^2) + boundary_weight * mean(condition^2) + ridge * |parameters|^2.
interior_weight: 1.0
boundary_weight: 10.0
ridge: 0.0
