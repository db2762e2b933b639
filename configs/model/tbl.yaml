_target_: torchgram.TransformationList
start: right
seed: ${seed}
