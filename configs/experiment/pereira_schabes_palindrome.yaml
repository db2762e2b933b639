# @package _global_
# Pereira and Schabes (1992), section 4.1. Add data.keep_brackets=0 for their raw-text run.
defaults:
  - override /data: palindrome

model:
  nonterminals: 5
trainer:
  iterations: 60
  tolerance: 1.0e-4
  restarts: 40
  raw_every: 5
