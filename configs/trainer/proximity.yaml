# @package _global_
defaults:
  - override /model: proximity

trainer:
  _target_: torchgram.Proximity
  grammar_sentences: null
