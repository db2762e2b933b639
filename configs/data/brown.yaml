train: brown
