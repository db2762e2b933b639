# @package _global_
# Carroll and Charniak (1992), section 5: EM from equation 1 and then from 300 random starts.
defaults:
  - override /data: carroll_charniak
  - override /model: dependency

data:
  keep_brackets: 0
  max_length: 8
trainer:
  restarts: 301
  tolerance: 1.0e-3
