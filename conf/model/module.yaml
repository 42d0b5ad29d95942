# @package _global_
# Your own nn.Module: model=module model._target_=my_networks.Net +model.width=32
defaults:
  - override /solver: adam

model:
  _target_: null
