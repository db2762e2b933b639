# @package _global_
# The low-rank PCFG of Yang, Zhao and Tu (2021), with the data and training of experiment=neural_pcfg.
defaults:
  - neural_pcfg
  - override /model: lowrank_pcfg
