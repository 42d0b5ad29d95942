# This logger needs the 'tensorboard' extra.
_target_: lightning.pytorch.loggers.TensorBoardLogger
save_dir: auto  # `auto` is the run's folder.
name: tensorboard
default_hp_metric: false
