# @package _global_
defaults:
  - override /model: scfg

trainer:
  _target_: torchgram.Merge
  keep: null
  iterations: 100
  tolerance: 1.0e-4
