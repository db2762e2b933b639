# @package _global_
# Brill (1993): random start trees in place of right-branching ones.
defaults:
  - brill_wsj
  - _self_

model:
  start: random
