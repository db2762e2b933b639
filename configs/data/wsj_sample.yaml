train: wsj_sample:train
test: wsj_sample:test
min_length: 2
