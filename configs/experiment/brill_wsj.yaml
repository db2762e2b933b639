# @package _global_
# Brill (1993), Tables 2 and 3, first row. The others have data.limit=500 or 1000, or data.max_length=20 or 25.
defaults:
  - override /data: wsj_sample
  - override /trainer: tbl

data:
  max_length: 15
  limit: 250
