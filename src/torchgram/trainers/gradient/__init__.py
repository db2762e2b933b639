"""Gradient training: epochs, minibatches and the optimiser."""

from torchgram.trainers.gradient.trainer import Gradient

__all__ = ["Gradient"]
