# A setting that is `auto` or null is taken from W&B's environment variables, `wandb login` or `wandb offline`.
_target_: rfpinn.training.tracking.WandbTracker
# If W&B names no project either, the project is rfpinn.
project: auto
entity: null
# The mode is online, offline or disabled. Without an API key, a run stays offline.
mode: auto
tags: []
# A run waits at most this many seconds for the service at its start, and as long again at its end.
timeout: 20
