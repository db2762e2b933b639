train: palindrome:train
test: palindrome:test
