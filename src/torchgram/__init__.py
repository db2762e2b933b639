"""Learn grammars from corpora with PyTorch.

The names in `__all__` are public; everything else is private. They load on first use, so that the
commands that need no torch start without it.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "TorchgramError": "errors",
    "Bracket": "corpus.sentence",
    "Sentence": "corpus.sentence",
    "Vocabulary": "corpus.vocabulary",
    "read": "corpus.reading",
    "evaluate": "evaluation.scores",
    "Model": "models.base",
    "load": "models.loading",
    "SCFG": "models.scfg",
    "PCFG": "models.pcfg",
    "DependencyGrammar": "models.dependency",
    "DMV": "models.dmv",
    "NeuralPCFG": "models.neural_pcfg",
    "CompoundPCFG": "models.compound_pcfg",
    "LowRankPCFG": "models.lowrank_pcfg",
    "TransformationList": "models.tbl",
    "ClusterGrammar": "models.cdc",
    "ProximityParser": "models.proximity",
    "TreeDistribution": "chart.distributions.base",
    "SCFGDistribution": "chart.distributions.context_free",
    "LowRankDistribution": "chart.distributions.low_rank",
    "DMVDistribution": "chart.distributions.dmv",
    "DependencyGrammarDistribution": "chart.distributions.dependency",
    "Step": "trainers.base",
    "Task": "trainers.base",
    "Trainer": "trainers.base",
    "EM": "trainers.em",
    "Gradient": "trainers.gradient",
    "Curriculum": "trainers.curriculum",
    "TBL": "trainers.tbl",
    "CDC": "trainers.cdc",
    "Proximity": "trainers.proximity",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchgram' has no attribute {name!r}")
    return getattr(import_module(f"torchgram.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
