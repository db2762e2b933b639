# @package _global_
defaults:
  - override /model: ensemble

trainer:
  _target_: torchgram.Stepwise
  iterations: 6
  step_size: 0.7
  smoothing: 0.005
