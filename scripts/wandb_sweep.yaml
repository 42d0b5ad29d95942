# This W&B sweep searches a PINN's hyperparameters at random.
# Run `wandb sweep scripts/wandb_sweep.yaml`, and then the `wandb agent` command that it prints.
program: scripts/train.py
method: random
run_cap: 20
metric: {name: rel_l2, goal: minimize}
parameters:
  pde: {value: elliptic}
  model: {value: pinn}
  model.activation: {values: [tanh, sin, gelu, silu]}
  model.gated: {values: [false, true]}
  solver.lr: {distribution: log_uniform_values, min: 1.0e-4, max: 3.0e-2}
