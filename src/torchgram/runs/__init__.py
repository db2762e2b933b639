"""One training run: its config, data, folder, checkpoints, processes and report."""
