# These are arguments of Lightning's Trainer. Add any other with +trainer.NAME=VALUE.
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
# With `auto`, a gradient solver runs 1000 epochs unless max_steps is set. Gauss-Newton stops by itself.
max_epochs: auto
max_steps: -1
# `auto` is 10 for a gradient solver, and 1 for Gauss-Newton.
log_every_n_steps: auto
check_val_every_n_epoch: 100
gradient_clip_val: null
enable_progress_bar: true
enable_checkpointing: true
