_target_: torchgram.CompoundPCFG
nonterminals: 30
preterminals: 60
hidden: 128
latent: 32
encoder: 128
seed: ${seed}
rule_limit: 50000000
