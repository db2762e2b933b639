_target_: torchgram.ClusterGrammar
