# @package _global_
defaults:
  - override /model: tbl

trainer:
  _target_: torchgram.TBL
  objective: non_crossing
  min_gain: 1
  iterations: 10000
  prune: false
