# @package _global_
defaults:
  - override /model: cdc

trainer:
  _target_: torchgram.CDC
  iterations: 40
  min_count: null
  clusters: null
  mi_filter: true
  word_classes: 20
