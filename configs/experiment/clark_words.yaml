# @package _global_
# The next step that Clark (2001) proposes: induced word classes in place of tags.
defaults:
  - clark

data:
  tokens: words
  lowercase: true
  fold_digits: true
trainer:
  word_classes: 12
