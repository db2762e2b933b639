_target_: torchgram.DependencyGrammar
max_rhs: 4
allowed: null
banned: null
rule_limit: 1000000
