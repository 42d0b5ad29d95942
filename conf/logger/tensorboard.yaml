# Needs the 'tensorboard' extra.
_target_: lightning.pytorch.loggers.TensorBoardLogger
save_dir: auto  # the run's folder
name: tensorboard
default_hp_metric: false
