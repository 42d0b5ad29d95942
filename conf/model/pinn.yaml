defaults:
  - override /solver: adam

_target_: rfpinn.models.pinn.PINN
width: 64
depth: 2
