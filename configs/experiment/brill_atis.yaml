# @package _global_
# Brill (1993), Table 1 and Figure 2, on the Universal Dependencies version of ATIS.
# Add model.start=random for the random start.
defaults:
  - override /trainer: tbl

data:
  train: ${oc.env:TORCHGRAM_DATA,data}/ud/English-Atis/en_atis-ud-train.conllu
  test: ${oc.env:TORCHGRAM_DATA,data}/ud/English-Atis/en_atis-ud-test.conllu
  min_length: 2
  limit: 150
