"""A chart that keeps several cells in each row, so that one read brings them all."""

from jaxtyping import Float, Int
from torch import Tensor

from torchgram.chart.semirings import Cells
from torchgram.chart.storage import Chart


class StackChart(Chart):
    def __init__(self, size: int, first: Float[Tensor, "... stack cell"]) -> None:
        self.stack = first.shape[-2:]
        super().__init__(size, first.flatten(-2))

    def extend(self, cells: Float[Tensor, "... stack cell"]) -> None:
        self.append(cells.flatten(-2))

    def __getitem__(self, rows: Int[Tensor, "..."]) -> Cells:
        return super().__getitem__(rows).unflatten(-1, self.stack)
