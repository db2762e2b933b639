# @package _global_
# Brill (1993), Table 1 and Figure 2. Set data.folder to your copy of UD English-Atis.
# Add model.start=random for the random start.
defaults:
  - override /trainer: tbl

data:
  folder: UD_English-Atis
  train: en_atis-ud-train.conllu
  test: en_atis-ud-test.conllu
  min_length: 2
  limit: 150
