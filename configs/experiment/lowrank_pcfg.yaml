# @package _global_
# The low-rank PCFG of Yang, Zhao and Tu (2021), on the data of experiment=neural_pcfg.
defaults:
  - neural_pcfg
  - override /model: lowrank_pcfg

trainer:
  epochs: 3
