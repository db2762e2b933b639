# @package _global_
# Carroll and Charniak (1992), Experiment One: any tag may depend on any other. data.seed chooses the corpus.
defaults:
  - override /data: carroll_charniak
  - override /trainer: curriculum

data:
  keep_brackets: 0
  max_length: 20
trainer:
  final_threshold: 0.01
