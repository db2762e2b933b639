# @package _global_
# The recipe for a treebank: an ensemble of low-rank grammars. Set data.train and data.test for your own.
defaults:
  - override /data: wsj_sample
  - override /trainer: stepwise

data:
  max_length: 40
# Parsing a sentence costs about as much as all the training on it.
score_train: 200
