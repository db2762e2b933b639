"""The Hydra configs, installed as `torchgram.configs`."""
