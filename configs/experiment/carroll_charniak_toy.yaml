# @package _global_
# Carroll and Charniak (1992), Figure 4: EM on the 22 rules that conform to five sentences.
defaults:
  - override /data: carroll_charniak_toy
  - override /model: dependency

data:
  keep_brackets: 0
trainer:
  iterations: 20
  tolerance: 0
