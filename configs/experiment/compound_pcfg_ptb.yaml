# @package _global_
# The compound PCFG with the published settings of Kim, Dyer and Rush (2019). NOT RUN by us: it needs a GPU and
# the whole Penn Treebank. Set data.folder to its parsed/mrg/wsj.
defaults:
  - neural_pcfg_ptb
  - override /model: compound_pcfg

model:
  latent: 64
  encoder: 512
