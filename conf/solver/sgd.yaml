_target_: rfpinn.training.optimizers.SGD
lr: 1e-3
# The schedule of the learning rate is cosine or constant.
schedule: cosine
momentum: 0.9
# The loss is interior_weight * mean(equation^2) + boundary_weight * mean(condition^2) + ridge * |parameters|^2.
interior_weight: 1.0
boundary_weight: 10.0
ridge: 0.0
# After this many steps, the weights of the loss move toward those that give its terms gradients of equal norm.
balance_every: null
# The residuals at time t are weighted by exp(-causality * the squared residuals at earlier times).
causality: 0.0
