# @package _global_
# What `torchgram train` runs when it is given no data. About one start in three finds the palindrome grammar.
defaults:
  - override /data: palindrome

data:
  max_length: 16
model:
  nonterminals: 5
trainer:
  iterations: 60
  tolerance: 1.0e-3
  restarts: 20
