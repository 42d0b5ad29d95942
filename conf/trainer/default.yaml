# Arguments of Lightning's Trainer. Add any other with +trainer.name=value.
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
max_epochs: auto         # 1000 for gradient solvers; Gauss-Newton stops by itself
max_steps: -1
log_every_n_steps: auto  # 10 for gradient solvers, 1 for Gauss-Newton
check_val_every_n_epoch: 100
gradient_clip_val: null
enable_progress_bar: true
enable_checkpointing: true
