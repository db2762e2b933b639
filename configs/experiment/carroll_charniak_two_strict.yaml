# @package _global_
# Carroll and Charniak (1992), Experiment Two, allowing only the dependencies of the generating grammar.
defaults:
  - carroll_charniak_one
  - _self_

model:
  allowed:
    ROOT: [.]
    .: [verb]
    verb: [noun, pron, prep]
    noun: [det, adj, prep, wh]
    prep: [noun, pron]
    wh: [verb]
    pron: []
    det: []
    adj: []
trainer:
  # Twice the paper's share. Its rule corpus is so small that a true rule may occur nowhere in it.
  rule_share: 0.2
