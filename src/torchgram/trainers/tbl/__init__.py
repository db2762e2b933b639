"""Transformation-based learning, and the incremental search for its next rule."""

from torchgram.trainers.tbl.trainer import TBL

__all__ = ["TBL"]
