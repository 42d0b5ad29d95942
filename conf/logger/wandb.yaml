# What is left auto or null is W&B's own setting, from its environment variables, `wandb login` and `wandb offline`.
_target_: rfpinn.training.tracking.WandbTracker
project: auto  # rfpinn, if W&B has none
entity: null
mode: auto     # offline without a key
tags: []
timeout: 20    # seconds to wait for the service, at the start and again at the end
