"""One module, or folder, for each way of learning. Trainers yield steps; they never print or write."""
