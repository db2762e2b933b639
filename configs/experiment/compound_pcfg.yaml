# @package _global_
# The compound PCFG of Kim, Dyer and Rush (2019), on the data of experiment=neural_pcfg.
# An epoch costs over twice as much, so there are fewer.
defaults:
  - neural_pcfg
  - override /model: compound_pcfg

trainer:
  epochs: 3
