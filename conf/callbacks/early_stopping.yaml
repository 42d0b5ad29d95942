early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: loss
  patience: 200  # The patience is counted in epochs.
  min_delta: 0.0
  check_on_train_epoch_end: true
