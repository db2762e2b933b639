# @package _global_
# Güngör's Turkish experiment. Set data.folder to your copy of UD Turkish-IMST.
defaults:
  - override /trainer: proximity

data:
  folder: UD_Turkish-IMST
  train: tr_imst-ud-train.conllu
  test: tr_imst-ud-test.conllu
  min_length: 2
