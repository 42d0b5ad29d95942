_target_: rfpinn.training.optimizers.LBFGS
lr: 1.0
schedule: constant
iterations: 5  # in each training step
history: 50
interior_weight: 1.0
boundary_weight: 10.0
ridge: 0.0
