# @package _global_
# The neural PCFG of Kim, Dyer and Rush (2019), from raw words, sized for two cores and NLTK's corpora.
defaults:
  - override /trainer: gradient
  - override /model: neural_pcfg

data:
  train: [wsj_sample:fit, conll2000]
  dev: wsj_sample:dev
  test: wsj_sample:test
  min_length: 2
  max_length: 40
  tokens: words
  punctuation: drop
  lowercase: true
  fold_digits: true
  vocabulary_size: 3000
  keep_brackets: 0.0
trainer:
  epochs: 5
  optimizer_options:
    betas: [0.75, 0.999]
  start_length: 30
  length_step: 0
convention: unsupervised
score_train: 0
