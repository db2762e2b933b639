train: carroll_charniak:train
test: carroll_charniak:test
