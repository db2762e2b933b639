# @package _global_
# Klein and Manning (2004): DMV, trained and scored on the sentences of up to 10 words, without punctuation.
defaults:
  - override /model: dmv

data:
  train: dependency_sample
  min_length: 2
  max_length: 10
  punctuation: drop
  keep_brackets: 0
trainer:
  iterations: 40
  tolerance: 0
