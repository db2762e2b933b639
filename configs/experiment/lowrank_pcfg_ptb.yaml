# @package _global_
# The low-rank PCFG with the published settings of Yang, Zhao and Tu (2021). NOT RUN by us: it needs a GPU and
# the whole Penn Treebank. Set data.folder to its parsed/mrg/wsj.
defaults:
  - neural_pcfg_ptb
  - override /model: lowrank_pcfg

model:
  nonterminals: 250
  preterminals: 500
  rank: 500
trainer:
  start_length: 40
  length_step: 0
  patience: 5
decode: mbr
