# @package _global_
# Carroll and Charniak (1992), Experiment Two, with the six bans of their Figure 9.
defaults:
  - carroll_charniak_one
  - _self_

model:
  banned:
    pron: [verb]
    det: [noun, adj]
    adj: [noun, det]
    wh: [noun]
