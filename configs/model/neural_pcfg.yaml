_target_: torchgram.NeuralPCFG
nonterminals: 30
preterminals: 60
hidden: 128
seed: ${seed}
rule_limit: 50000000
