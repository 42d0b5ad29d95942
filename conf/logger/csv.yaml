# No W&B. Every run writes metrics.csv, whatever the logger.
_target_: null
