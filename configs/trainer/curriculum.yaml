# @package _global_
defaults:
  - override /model: dependency

trainer:
  _target_: torchgram.Curriculum
  max_length: 20
  rule_share: 0.1
  iterations: 20
  tolerance: 1.0e-3
  trial: 2
  threshold: 1.0e-3
  final_threshold: 1.0e-3
