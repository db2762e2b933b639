# @package _global_
# Clark (2001), with CoNLL-2000 in place of the BNC and the WSJ sample in place of ATIS.
defaults:
  - override /trainer: cdc

data:
  train: conll2000
  test: wsj_sample:test
  min_length: 2
  max_length: 40
  punctuation: drop
trainer:
  min_count: 300
  clusters: 100
convention: unsupervised
