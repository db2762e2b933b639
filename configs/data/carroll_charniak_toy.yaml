train: carroll_charniak_toy
