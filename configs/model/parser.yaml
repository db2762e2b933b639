_target_: torchgram.TreebankParser
nonterminals: null
members: 4
completeness: ${data.keep_brackets}
pruning: 0.002
seed: ${seed}
