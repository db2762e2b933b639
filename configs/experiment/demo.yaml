# @package _global_
# What `torchgram train` runs when it is given no data.
defaults:
  - pereira_schabes_palindrome
  - _self_

trainer:
  raw_every: 0
