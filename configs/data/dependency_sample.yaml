train: dependency_sample:train
test: dependency_sample:test
min_length: 2
