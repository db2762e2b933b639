# @package _global_
# The neural PCFG with the published settings of Kim, Dyer and Rush (2019). NOT RUN by us: it needs a GPU and
# the whole Penn Treebank. Set data.folder to its parsed/mrg/wsj.
defaults:
  - neural_pcfg

data:
  folder: parsed/mrg/wsj
  train: ["0[2-9]", "1[0-9]", "2[01]"]
  dev: "22"
  test: "23"
  max_length: null
  vocabulary_size: 10000
model:
  hidden: 256
trainer:
  epochs: 10
  batch_size: 4
  learning_rate: 0.001
  length_step: 1
  patience: null
  record_every: 1000
decode: viterbi
