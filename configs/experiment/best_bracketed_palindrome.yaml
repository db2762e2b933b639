# @package _global_
# The palindrome grammar without restarts: train 16 nonterminals, then merge them into 5.
defaults:
  - override /data: palindrome
  - override /trainer: merge

model:
  nonterminals: 16
trainer:
  keep: 5
