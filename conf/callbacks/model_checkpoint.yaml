model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: auto  # `auto` is checkpoints/ in the run's folder.
  monitor: loss
  save_top_k: 1
  every_n_epochs: 10
  save_on_train_epoch_end: true
