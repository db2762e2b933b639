"""Nested dictionaries of JSON values and tensors, in one checksummed safetensors file. No pickle."""

import errno
import hashlib
import json
import os
import re
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from torchgram.errors import TorchgramError
from torchgram.files import replacing

#: Dictionaries with string keys and lists, whose leaves are JSON values or tensors.
State = dict[str, Any]
FORMAT_VERSION = 1
_KEY, _TENSOR, _FROZEN = "torchgram", "$tensor", "$frozen"
#: The file beside a checkpoint that holds its frozen part.
FROZEN_FILE = "frozen.safetensors"


class Frozen(State):
    """A large part of a state that training never changes. A checkpoint refers to it, and does not hold it."""

    @cached_property
    def checksum(self) -> str:
        tensors: dict[str, Tensor] = {}
        return _checksum(_extract(self, "", tensors), tensors)


def _storable(tensor: Tensor, others: Iterable[Tensor]) -> Tensor:
    """safetensors takes no view and no shared memory. Only those are copied, since an encoder's weights are large."""
    is_view = not tensor.is_contiguous() or tensor.nbytes != tensor.untyped_storage().nbytes()
    is_shared = any(other.data_ptr() == tensor.data_ptr() for other in others)
    return tensor.clone(memory_format=torch.contiguous_format) if is_view or is_shared else tensor


def _extract(value: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        while name in tensors:
            name += "'"
        tensors[name] = _storable(value.detach().cpu(), tensors.values())
        return {_TENSOR: name}
    if isinstance(value, dict):
        return {key: _extract(item, f"{name}.{key}".lstrip("."), tensors) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_extract(item, f"{name}.{number}", tensors) for number, item in enumerate(value)]
    return value


def _checksum(content: Any, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(content).encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _layout_checksum(tensors: dict[str, Tensor]) -> str:
    """Of what `_checksum` leaves out. It has its own field, so that earlier releases can read the file."""
    layout = [(name, str(tensors[name].dtype), list(tensors[name].shape)) for name in sorted(tensors)]
    return hashlib.sha256(json.dumps(layout).encode()).hexdigest()


def damaged(path: Path, cause: Exception) -> TorchgramError:
    detail = f"it lacks {cause}" if isinstance(cause, KeyError) else " ".join(str(cause).split())
    return TorchgramError(f"{path}: the model file is damaged or cut short ({detail})")


def _insert(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, dict):
        if _TENSOR in value:
            return tensors[value[_TENSOR]]
        return {key: _insert(item, tensors) for key, item in value.items()}
    if isinstance(value, list):
        return [_insert(item, tensors) if isinstance(item, (dict, list)) else item for item in value]
    return value


def _set_frozen_aside(value: Any, path: Path) -> Any:
    if isinstance(value, Frozen):
        if _stored_checksum(path) != value.checksum:
            write_archive(path, value)
        return {_FROZEN: value.checksum}
    return {key: _set_frozen_aside(part, path) for key, part in value.items()} if isinstance(value, dict) else value


def _stored_checksum(path: Path) -> str | None:
    try:
        with safe_open(path, framework="pt") as file:
            return json.loads(file.metadata()[_KEY])["checksum"]
    except (OSError, SafetensorError, json.JSONDecodeError, KeyError, TypeError):
        return None


def _bring_frozen_back(value: Any, checkpoint: Path) -> Any:
    if not isinstance(value, dict):
        return value
    if _FROZEN not in value:
        return {key: _bring_frozen_back(part, checkpoint) for key, part in value.items()}
    if _stored_checksum(path := checkpoint.with_name(FROZEN_FILE)) != value[_FROZEN]:
        raise TorchgramError(f"{checkpoint}: the {FROZEN_FILE} that was written beside it is missing or has changed")
    return read_archive(path)


def write_checkpoint(path: Path, state: State) -> None:
    """`write_archive`, but a `Frozen` part goes into a file of its own, unless it is there already."""
    write_archive(path, _set_frozen_aside(state, path.with_name(FROZEN_FILE)))


def write_archive(path: Path, state: State) -> None:
    tensors: dict[str, Tensor] = {}
    content = _extract(state, "", tensors)
    header = {"format_version": FORMAT_VERSION, "checksum": _checksum(content, tensors), "content": content}
    header["layout_checksum"] = _layout_checksum(tensors)
    with replacing(path) as partial:
        try:
            # Making the file's bytes first would take twice its size in memory.
            save_file(tensors, partial, {_KEY: json.dumps(header)})
        except SafetensorError as error:
            # The library has the system's error only in its message.
            if found := re.search(r"os error (\d+)", str(error)):
                raise OSError(int(found[1]), os.strerror(int(found[1]))) from None
            raise OSError(errno.EIO, str(error)) from None


def read_archive(path: Path) -> State:
    try:
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            if _KEY not in metadata:
                raise TorchgramError(f"{path}: a safetensors file, but not one of torchgram's")
            header = json.loads(metadata[_KEY])
            if header["format_version"] > FORMAT_VERSION:
                raise TorchgramError(
                    f"{path}: format version {header['format_version']} is newer than this torchgram reads "
                    f"({FORMAT_VERSION}); upgrade torchgram"
                )
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 (not a dict)
        # The files of releases before 0.3 have only the first checksum.
        layout = _layout_checksum(tensors)
        same_layout = header.get("layout_checksum", layout) == layout
        if not same_layout or header["checksum"] != _checksum(header["content"], tensors):
            raise TorchgramError(f"{path}: the model file is damaged (its checksum does not match)")
        return _bring_frozen_back(_insert(header["content"], tensors), path)
    except (SafetensorError, json.JSONDecodeError, KeyError, TypeError) as error:
        raise damaged(path, error) from None


def stored_tensor(tensor: Tensor, kind: type[int | float], *shape: int | None) -> Tensor:
    """A table of a model's state, which must hold this kind of number and have this shape. None is any size."""
    sizes = zip(shape, tensor.shape, strict=False)
    fits = tensor.dim() == len(shape) and all(wanted in (None, found) for wanted, found in sizes)
    if tensor.is_floating_point() != (kind is float) or not fits:
        raise ValueError(f"a table of {tensor.dtype} {list(tensor.shape)} should be of {kind.__name__} {list(shape)}")
    return tensor
