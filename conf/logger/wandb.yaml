_target_: rfpinn.training.tracking.WandbTracker
project: rfpinn
entity: null
mode: auto  # online when a key is configured, otherwise offline
tags: []
