"""Context distribution clustering, and the counting and clustering behind it."""

from torchgram.trainers.cdc.trainer import CDC

__all__ = ["CDC"]
