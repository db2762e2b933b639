train: conll2000:train
test: conll2000:test
