"""All contact with the transformers library: fetching an encoder, and building one again from its description.

Only architectures that transformers itself defines are built, and only safetensors weights are read. So neither a
repository nor a model file can make any code run.
"""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgram.errors import TorchgramError
from torchgram.files import expand_home
from torchgram.models.io.archive import State

#: The share of an encoder's layers that is kept by default. The last ones serve pretraining, and parse worse.
_KEPT_LAYERS = 0.75
#: Keys of a configuration that can name code to fetch or to run.
_UNSAFE_KEYS = ("auto_map", "attn_implementation", "experts_implementation", "quantization_config", "custom_pipelines")


@contextmanager
def _library() -> Iterator[Any]:
    """transformers, with its notes and bars silenced. It would report the layers that are left out on purpose."""
    try:
        import transformers
    except ImportError:
        raise TorchgramError(
            "a parser on a pretrained encoder needs torchgram's extra `encoders`; run: pip install transformers"
        ) from None
    notes = transformers.utils.logging
    verbosity, had_bars = notes.get_verbosity(), notes.is_progress_bar_enabled()
    notes.set_verbosity_error()
    notes.disable_progress_bar()
    try:
        yield transformers
    finally:
        notes.set_verbosity(verbosity)
        if had_bars:
            notes.enable_progress_bar()


def _safe_config(transformers: Any, settings: State) -> Any:
    kept = {key: value for key, value in settings.items() if key not in _UNSAFE_KEYS and not key.startswith("_")}
    return transformers.AutoConfig.for_model(**kept)


def _read(transformers: Any, source: str, layers: int | None) -> tuple[Any, Any]:
    settings, _ = transformers.PretrainedConfig.get_config_dict(source)
    if settings.get("model_type") not in transformers.CONFIG_MAPPING:
        raise ValueError(
            "it has no config.json with an architecture that transformers defines, and other code is not run"
        )
    config = _safe_config(transformers, settings)
    if getattr(config, "is_encoder_decoder", False) or not hasattr(config, "num_hidden_layers"):
        raise ValueError(f"a {config.model_type} model is not an encoder of text alone, as BERT and its kin are")
    if layers and layers > config.num_hidden_layers:
        raise ValueError(f"it has {config.num_hidden_layers} layers, and model.layers is {layers}")
    config.num_hidden_layers = layers or math.ceil(_KEPT_LAYERS * config.num_hidden_layers)
    if getattr(config, "layer_types", None):
        config.layer_types = config.layer_types[: config.num_hidden_layers]
    tokenizer = transformers.AutoTokenizer.from_pretrained(source, trust_remote_code=False)
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError("its tokeniser has no tokenizer.json form, so a model file could not hold it")
    options = {"config": config, "trust_remote_code": False, "use_safetensors": True, "output_loading_info": True}
    transformer, report = transformers.AutoModel.from_pretrained(source, **options)
    # The pooler is for whole sentences, and is not used.
    if missing := sorted(name for name in report["missing_keys"] if not name.startswith("pooler")):
        raise ValueError(f"its weights lack {missing[0]}")
    return tokenizer, transformer


def fetch(name: str, layers: int | None) -> tuple[State, dict[str, Tensor]]:
    """The description and the weights of an encoder's first layers, from a folder or from Hugging Face."""
    folder = expand_home(name)
    if not folder.is_dir() and (Path(name).is_absolute() or name.startswith((".", "~"))):
        raise TorchgramError(f"model.encoder={name}: no such folder")
    with _library() as transformers:
        try:
            tokenizer, transformer = _read(transformers, str(folder) if folder.is_dir() else name, layers)
        except (OSError, ValueError, RuntimeError) as error:
            cause = " ".join(str(error).split())[:400]
            raise TorchgramError(
                f"model.encoder={name} cannot be used, as a folder or from Hugging Face: {cause}"
            ) from None
    # RoBERTa and its kin keep two of their positions for padding.
    positions = getattr(transformer.config, "max_position_embeddings", 514) - 2
    description = {
        "config": json.loads(transformer.config.to_json_string(use_diff=False)) | {"_name_or_path": ""},
        "tokenizer": tokenizer.backend_tokenizer.to_str(),
        "unknown": tokenizer.unk_token_id or 0,
        "limit": min(positions, tokenizer.model_max_length),
    }
    tensors = dict(transformer.named_parameters()) | dict(transformer.named_buffers())
    return description, {key: tensor.detach() for key, tensor in tensors.items()}


def build(description: State) -> tuple[Any, torch.nn.Module]:
    """The tokeniser, and the transformer with no weights yet."""
    with _library() as transformers, torch.device("meta"):
        from tokenizers import Tokenizer

        config = _safe_config(transformers, description["config"])
        transformer = transformers.AutoModel.from_config(config, trust_remote_code=False)
    return Tokenizer.from_str(description["tokenizer"]), transformer
