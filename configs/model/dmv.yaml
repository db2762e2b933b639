_target_: torchgram.DMV
harmonic: true
allowed: null
banned: null
seed: ${seed}
rule_limit: 50000000
