# @package _global_
defaults:
  - override /solver: adam

model:
  _target_: rfpinn.models.pinn.PINN
  width: 64
  depth: 2
