interior: auto
boundary: auto
initial: auto
sampling: auto        # uniform, sobol or grid
validation: 512       # interior points, for gradient solvers
test: 4096            # points on which `exact` is compared
batch_size: null      # interior points in a mini-batch, for gradient solvers
resample_every: null  # epochs, for gradient solvers
resample_by: chance   # or residual
