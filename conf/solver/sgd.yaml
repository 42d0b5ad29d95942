_target_: rfpinn.training.optimizers.SGD
lr: 1e-3
schedule: cosine
momentum: 0.9
interior_weight: 1.0
boundary_weight: 10.0
ridge: 0.0
balance_every: null  # steps between updates of weights that even out the terms' gradients
causality: 0.0       # an instant counts by exp(-causality * the squared residuals before it)
