"""Learn grammars from corpora with PyTorch.

The names in `__all__` are public; everything else is private. They load on first use, so that the
commands that need no torch start without it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "TorchgramError": "errors",
    "Bracket": "corpus.brackets",
    "Sentence": "corpus.sentence",
    "Vocabulary": "corpus.vocabulary",
    "read": "corpus.reading",
    "evaluate": "evaluation.scores",
    "Model": "models.base",
    "Grammar": "models.grammar",
    "load": "models.io.loading",
    "SCFG": "models.scfg",
    "PCFG": "models.pcfg",
    "DependencyGrammar": "models.dependency",
    "DMV": "models.dmv",
    "NeuralPCFG": "models.neural_pcfg",
    "CompoundPCFG": "models.compound_pcfg",
    "LowRankPCFG": "models.lowrank_pcfg",
    "SimplePCFG": "models.simple_pcfg",
    "Chunker": "models.chunker",
    "TaughtParser": "models.taught",
    "teach": "models.teachers",
    "Ensemble": "models.ensemble",
    "TreebankParser": "models.parser",
    "TransformationList": "models.tbl",
    "ClusterGrammar": "models.cdc",
    "ProximityParser": "models.proximity",
    "TreeDistribution": "distributions.base",
    "SCFGDistribution": "distributions.context_free",
    "LowRankDistribution": "distributions.context_free",
    "SpanDistribution": "distributions.context_free",
    "DMVDistribution": "distributions.dependency",
    "DependencyGrammarDistribution": "distributions.dependency",
    "Finding": "trainers.base",
    "Step": "trainers.base",
    "Task": "trainers.base",
    "Trainer": "trainers.base",
    "EM": "trainers.em",
    "Merge": "trainers.merge",
    "Stepwise": "trainers.stepwise",
    "Gradient": "trainers.gradient",
    "Chunking": "trainers.chunking",
    "Teaching": "trainers.teaching",
    "Curriculum": "trainers.curriculum",
    "TBL": "trainers.tbl",
    "CDC": "trainers.cdc",
    "Proximity": "trainers.proximity",
}
__all__ = list(_HOMES)

# Static checkers read these imports. They must not see `__getattr__`, which would excuse any misspelt name.
if TYPE_CHECKING:
    from torchgram.corpus.brackets import Bracket as Bracket
    from torchgram.corpus.reading import read as read
    from torchgram.corpus.sentence import Sentence as Sentence
    from torchgram.corpus.vocabulary import Vocabulary as Vocabulary
    from torchgram.distributions.base import TreeDistribution as TreeDistribution
    from torchgram.distributions.context_free import LowRankDistribution as LowRankDistribution
    from torchgram.distributions.context_free import SCFGDistribution as SCFGDistribution
    from torchgram.distributions.context_free import SpanDistribution as SpanDistribution
    from torchgram.distributions.dependency import DependencyGrammarDistribution as DependencyGrammarDistribution
    from torchgram.distributions.dependency import DMVDistribution as DMVDistribution
    from torchgram.errors import TorchgramError as TorchgramError
    from torchgram.evaluation.scores import evaluate as evaluate
    from torchgram.models.base import Model as Model
    from torchgram.models.cdc import ClusterGrammar as ClusterGrammar
    from torchgram.models.chunker import Chunker as Chunker
    from torchgram.models.compound_pcfg import CompoundPCFG as CompoundPCFG
    from torchgram.models.dependency import DependencyGrammar as DependencyGrammar
    from torchgram.models.dmv import DMV as DMV
    from torchgram.models.ensemble import Ensemble as Ensemble
    from torchgram.models.grammar import Grammar as Grammar
    from torchgram.models.io.loading import load as load
    from torchgram.models.lowrank_pcfg import LowRankPCFG as LowRankPCFG
    from torchgram.models.neural_pcfg import NeuralPCFG as NeuralPCFG
    from torchgram.models.parser import TreebankParser as TreebankParser
    from torchgram.models.pcfg import PCFG as PCFG
    from torchgram.models.proximity import ProximityParser as ProximityParser
    from torchgram.models.scfg import SCFG as SCFG
    from torchgram.models.simple_pcfg import SimplePCFG as SimplePCFG
    from torchgram.models.taught import TaughtParser as TaughtParser
    from torchgram.models.tbl import TransformationList as TransformationList
    from torchgram.models.teachers import teach as teach
    from torchgram.trainers.base import Finding as Finding
    from torchgram.trainers.base import Step as Step
    from torchgram.trainers.base import Task as Task
    from torchgram.trainers.base import Trainer as Trainer
    from torchgram.trainers.cdc import CDC as CDC
    from torchgram.trainers.chunking import Chunking as Chunking
    from torchgram.trainers.curriculum import Curriculum as Curriculum
    from torchgram.trainers.em import EM as EM
    from torchgram.trainers.gradient import Gradient as Gradient
    from torchgram.trainers.merge import Merge as Merge
    from torchgram.trainers.proximity import Proximity as Proximity
    from torchgram.trainers.stepwise import Stepwise as Stepwise
    from torchgram.trainers.tbl import TBL as TBL
    from torchgram.trainers.teaching import Teaching as Teaching
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'torchgram' has no attribute {name!r}")
        return getattr(import_module(f"torchgram.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
