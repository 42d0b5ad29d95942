# @package _global_
# This option trains your own nn.Module, as in: model=module model._target_=my_networks.Net +model.width=32
defaults:
  - override /solver: adam

model:
  _target_: null
