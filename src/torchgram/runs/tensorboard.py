"""Optional logging of the history to TensorBoard."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchgram.errors import TorchgramError
from torchgram.trainers.base import Record


@contextmanager
def tensorboard_log(folder: Path, done: int) -> Iterator[Callable[[Record, float | None], None]]:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise TorchgramError("tensorboard=true needs the tensorboard package: pip install tensorboard") from None

    with SummaryWriter(str(folder / "tensorboard"), purge_step=done + 1) as writer:

        def write(record: Record, progress: float | None) -> None:
            for name, value in record.items():
                if name != "step" and isinstance(value, int | float):
                    writer.add_scalar(name, value, record["step"])

        yield write
