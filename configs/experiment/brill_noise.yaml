# @package _global_
# Brill (1993): 5% of the training tokens get a wrong tag, and every tag stays as frequent.
defaults:
  - brill_wsj
  - _self_

data:
  limit: 1000
  tag_noise: 0.05
