"""Brill's transformation-based bracketer: its rules, and the trees that they rotate."""

from torchgram.models.tbl.transformation_list import TransformationList

__all__ = ["TransformationList"]
