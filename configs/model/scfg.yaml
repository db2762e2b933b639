_target_: torchgram.SCFG
nonterminals: 15
seed: ${seed}
rule_limit: 50000000
