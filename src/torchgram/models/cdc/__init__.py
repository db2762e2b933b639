"""The grammar that context distribution clustering learns, and its partial parser."""

from torchgram.models.cdc.grammar import ClusterGrammar

__all__ = ["ClusterGrammar"]
