# @package _global_
# The learner of Carroll and Charniak (1992) on real text. Set data.folder to your copy of UD English-Atis.
defaults:
  - override /trainer: curriculum

data:
  folder: UD_English-Atis
  train: en_atis-ud-train.conllu
  dev: en_atis-ud-dev.conllu
  test: en_atis-ud-test.conllu
  keep_brackets: 0
