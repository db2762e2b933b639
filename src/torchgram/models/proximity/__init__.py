"""Güngör's proximity parser, which divides a sentence by the frequencies of its category strings."""

from torchgram.models.proximity.parser import ProximityParser

__all__ = ["ProximityParser"]
