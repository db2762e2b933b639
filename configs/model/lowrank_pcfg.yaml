_target_: torchgram.LowRankPCFG
nonterminals: 100
preterminals: 200
rank: 100
hidden: 128
seed: ${seed}
