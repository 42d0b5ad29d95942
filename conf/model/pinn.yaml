# @package _global_
defaults:
  - override /solver: adam

model:
  _target_: rfpinn.models.pinn.PINN
  width: 64
  depth: 2
  activation: tanh     # or sin, gelu, silu
  fourier_features: 0  # frequencies whose sines and cosines replace the inputs
  fourier_scale: auto  # their standard deviation, on coordinates scaled to [-1, 1]
  gated: false         # the modified MLP, in which two encoders gate every layer
  precision: float64   # or float32, inside the network
