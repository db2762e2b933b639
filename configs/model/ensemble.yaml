_target_: torchgram.Ensemble
nonterminals: 96
rank: 256
members: 8
seed: ${seed}
