_target_: rfpinn.training.optimizers.SGD
lr: 1e-3
schedule: cosine
momentum: 0.9
interior_weight: 1.0
boundary_weight: 10.0
ridge: 0.0
