# @package _global_
# Brill (1993), Table 4. For the whole table, add -m data.limit=10,50,100,250,750.
defaults:
  - brill_wsj
  - _self_

data:
  max_length: 20
