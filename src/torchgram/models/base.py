"""What every model is: something that parses, prints itself and saves to one file."""

import heapq
import logging
import math
import os
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from decimal import Context, Decimal
from importlib import import_module
from importlib.metadata import entry_points
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor

import torchgram
from torchgram.chart.modes import default_modes
from torchgram.corpus.brackets import Bracket
from torchgram.corpus.punctuation import restore
from torchgram.corpus.sentence import Sentence, as_sentences
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.distributions.base import TreeDistribution
from torchgram.errors import TorchgramError
from torchgram.files import expand_home
from torchgram.models.io.archive import State, write_archive
from torchgram.models.language_model import LanguageModel, spread
from torchgram.settings import Positive, Range, check_settings

if TYPE_CHECKING:
    from torchgram.models.context_free import ContextFree

log = logging.getLogger(__name__)

#: A sentence's best parses, best first, with their log-probabilities.
Ranking = list[tuple[Sentence, float]]
#: The most parses that can be asked for. The work grows a little faster than their number.
TOP_LIMIT = 1000
_KINDS: dict[str, type["Model"]] = {}


class View(NamedTuple):
    """A sentence as a model sees it."""

    #: None if it sees no token.
    sentence: Sentence | None
    #: Where the tokens that it sees stood.
    positions: Sequence[int]


class Model(ABC):
    """The base of all models: something that parses sentences, prints itself and saves to one file.

    A subclass names its `kind` and gives `parse_prepared`, `export`, `state` and `from_state`.
    For a context-free grammar, subclassing `Grammar` takes less.

    Args:
        vocabulary: The terminals, as from `Vocabulary.build`.

    Examples:
        >>> model = torchgram.PCFG.from_text("S -> A B [1]\\nA -> 'a' [1]\\nB -> 'b' [1]")
        >>> print(model.parse([torchgram.Sentence(["a", "b"])])[0])
        (S (A a) (B b))
    """

    #: The name in a model file.
    kind: ClassVar[str]
    structure: Literal["constituency", "dependency"] = "constituency"
    #: Whether it learns a treebank's own tags and labels, and finds them in its parses.
    labelled: ClassVar[bool] = False
    #: The values that `parse` takes for `decode`, the usual one first. Empty if it has one way to parse.
    decoders: ClassVar[tuple[str, ...]] = ()
    #: Whether it parses and learns with a sentence's soft brackets.
    teachable: ClassVar[bool] = False
    #: Megabytes that one batch's chart may take, in a model that has charts.
    memory: float = 1024

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls
        if "__init__" in vars(cls):
            # A tensor made in inference mode could never be trained.
            setattr(cls, "__init__", default_modes(cls.__init__))

    def __init__(self, vocabulary: Vocabulary) -> None:
        super().__init__()
        if not isinstance(vocabulary, Vocabulary):
            raise TorchgramError("a model's first argument is its vocabulary, as from Vocabulary.build(sentences)")
        self.vocabulary = vocabulary
        #: The decoder that `parse` uses unless told otherwise. It is saved with the model.
        self.decoder = self.decoders[0] if self.decoders else None

    @abstractmethod
    def parse_prepared(self, sentences: Sequence[Sentence], decode: str | None) -> list[Sentence | None]:
        """Parse sentences that have only the tokens the model sees, and no structure. None is "no parse"."""

    @abstractmethod
    def export(self) -> str:
        """The grammar or rule list as text."""

    @abstractmethod
    def state(self) -> State:
        """All of the model but its vocabulary, as nested JSON values and tensors."""

    @classmethod
    @abstractmethod
    def from_state(cls, vocabulary: Vocabulary, state: State) -> Self: ...

    def prime(self, sentences: Sequence[Sentence]) -> None:  # noqa: B027 (most models need nothing)
        """Let a new model take its starting point from the prepared training sentences."""

    def check_decoder(self, decode: str | None) -> None:
        if decode is not None and decode not in self.decoders:
            offer = f"it has {' and '.join(self.decoders)}" if self.decoders else "it parses in one way only"
            raise TorchgramError(f"a {self.kind} model has no {decode} decoder; {offer}")

    def check_soft_brackets(self, sentences: Sequence[Sentence]) -> None:
        if not self.teachable and any(sentence.soft_brackets for sentence in sentences):
            raise TorchgramError(f"a {self.kind} model cannot use soft brackets, so it cannot have a teacher")

    def _seen(self, sentences: Sequence[Sentence]) -> dict[int, Sentence]:
        """By number, each sentence that has a token for the model to see, with no structure but its soft brackets."""
        seen = {
            number: Sentence(
                sentence.words, sentence.tags, origin=sentence.origin, soft_brackets=sentence.soft_brackets
            ).keeping(kept)
            for number, sentence in enumerate(sentences)
            if (kept := self.vocabulary.positions(sentence))
        }
        if unknown := self.vocabulary.unknown_tokens(list(seen.values())):
            examples = " ".join(repr(token) for token, _ in unknown.most_common(5))
            total = sum(map(len, seen.values()))
            log.warning("%d of %d tokens are unknown to the model, such as: %s", unknown.total(), total, examples)
        return seen

    @default_modes
    def parse(self, sentences: Iterable[Sentence], decode: str | None = None) -> list[Sentence]:
        """One parse a sentence, over all its tokens. Brackets and heads in the input are ignored, but soft
        brackets count.

        A sentence with no parse gets a flat tree, marked `unparsed`.
        """
        self.check_decoder(decode)
        sentences = as_sentences(sentences)
        self.check_soft_brackets(sentences)
        seen = self._seen(sentences)
        prepared = self.parse_prepared(list(seen.values()), decode or self.decoder) if seen else []
        found = dict(zip(seen, prepared, strict=True))
        parses = []
        for number, sentence in enumerate(sentences):
            parse = found.get(number)
            parse = replace(parse, soft_brackets=()) if parse and parse.soft_brackets else parse
            parses.append(
                restore(parse, sentence, self.vocabulary.positions(sentence)) if parse else self.flat_parse(sentence)
            )
        warn_unparsed([parse for parse in parses if parse.unparsed], len(parses), "got a flat tree")
        return parses

    def flat_parse(self, sentence: Sentence) -> Sentence:
        """What stands in for the parse of a sentence that has none."""
        heads = (0, *[1] * (len(sentence) - 1)) if self.structure == "dependency" else None
        return Sentence(
            sentence.words, sentence.tags, (Bracket(0, len(sentence)),), heads, sentence.origin, unparsed=True
        )

    def score(self, sentences: Iterable[Sentence]) -> list[float]:
        """Each sentence's natural-log probability; -inf where it has no parse."""
        raise TorchgramError(f"a {self.kind} model gives sentences no probability, so it cannot score them")

    @default_modes
    def top_parses(self, sentences: Iterable[Sentence], k: Annotated[int, Range(1, TOP_LIMIT)]) -> list[Ranking]:
        """Each sentence's k likeliest parses, or all if it has fewer, as pairs of a tree and its log-probability.

        That is the natural log of the joint probability of the tree and its words, as `score` is of the words.
        """
        check_settings(Model.top_parses, {"k": k})
        sentences = as_sentences(sentences)
        views = self.modelled(sentences)
        found = iter(self.top_prepared([seen for seen, _ in views if seen], k))
        # A labelled model shows its own tags.
        bare = (replace(sentence, tags=None) if self.labelled else sentence for sentence in sentences)
        rankings = [
            [(restore(tree, sentence, kept), score) for tree, score in next(found)] if seen else []
            for sentence, (seen, kept) in zip(bare, views, strict=True)
        ]
        unparsed = [sentence for sentence, ranking in zip(sentences, rankings, strict=True) if not ranking]
        warn_unparsed(unparsed, len(sentences), "so nothing to rank")
        return rankings

    def top_prepared(self, sentences: Sequence[Sentence], k: int) -> list[Ranking]:
        """A derivation of a mixture is a member, and then one of that member's derivations."""
        members = self.mixture()
        by_sentence = zip(*(member.top_prepared(sentences, k) for member in members), strict=True)
        best = (heapq.nlargest(k, chain(*rankings), key=itemgetter(1)) for rankings in by_sentence)
        return [[(tree, score - math.log(len(members))) for tree, score in ranking] for ranking in best]

    @default_modes
    def count_parses(self, sentences: Iterable[Sentence]) -> list[Decimal]:
        """The number of each sentence's derivations, to 12 digits. It is infinite if they can go round a cycle."""
        views = self.modelled(as_sentences(sentences))
        logs = iter(self.log_counts([seen for seen, _ in views if seen]).tolist())
        # A float's log holds about 12 digits of a count, which may itself be too large for a float.
        counts = (Decimal(next(logs) if seen else "-inf").exp(Context(prec=12)) for seen, _ in views)
        return [count.to_integral_value() for count in counts]

    def log_counts(self, sentences: Sequence[Sentence]) -> Float[Tensor, " sentences"]:
        return torch.stack([member.log_counts(sentences) for member in self.mixture()]).logsumexp(0)

    def derivation_note(self) -> str | None:
        """How the derivations that are ranked and counted differ from the trees that are printed, if they do."""
        if len(self.mixture()) == 1:
            return self.mixture()[0].derivation_note()
        return (
            "each also chooses one of the model's grammars and that grammar's own symbols, so many may be printed "
            "alike, and the best need not be the tree that parsing gives"
        )

    def mixture(self) -> Sequence["ContextFree"]:
        """The context-free grammars of which the model is an even mixture."""
        raise TorchgramError(
            f"this needs a context-free grammar with exact probabilities, which a {self.kind} model is not"
        )

    def modelled(self, sentences: Sequence[Sentence]) -> list[View]:
        """Each sentence as the model's probabilities see it."""
        seen = {number: replace(own, soft_brackets=()) for number, own in self._seen(sentences).items()}
        return [View(seen.get(number), self.vocabulary.positions(own)) for number, own in enumerate(sentences)]

    @default_modes
    def surprisal(self, sentences: Iterable[Sentence]) -> Float[Tensor, "sentences n+1"]:
        """-log₂ of each token's probability after those before it, and then that of the sentence's end.

        The rows are padded with 0, and a token that the model does not see has 0. From a token that cannot occur
        onwards they are inf. Outside `torch.no_grad`, they are differentiable by the parameters.

        Examples:
            >>> model = torchgram.PCFG.from_text("S -> S 'b' [0.25] | 'a' [0.75]")
            >>> model.surprisal([torchgram.Sentence(["a", "b"])])[0, :2].round().tolist()
            [0.0, 2.0]
        """
        sentences, language = as_sentences(sentences), LanguageModel(self.mixture())
        views = self.modelled(sentences)
        values = [own[:, 0] for own in language.surprisals([view.sentence for view in views])]
        return spread(values, [view.positions for view in views], list(map(len, sentences)))

    @property
    def terminals(self) -> Sequence[str]:
        """The tokens that the model predicts. The first, `<unk>`, stands for all others."""
        return self.mixture()[0].vocabulary.symbols

    @default_modes
    def next_token(self, prefixes: Iterable[Sentence | Sequence[str]]) -> Float[Tensor, "prefixes terminals+1"]:
        """The natural-log probability of each of `terminals` after each prefix, and last that of the end.

        A prefix is a list of tokens, which may be empty. After one that cannot occur, all are -inf. Outside
        `torch.no_grad`, they are differentiable by the parameters.

        Examples:
            >>> model = torchgram.PCFG.from_text("S -> S 'b' [0.25] | 'a' [0.75]")
            >>> model.terminals, model.next_token([[], ["a"]]).exp().round(decimals=2).tolist()
            (('<unk>', 'a', 'b'), [[0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 0.25, 0.75]])
        """
        prefixes, language = list(prefixes), LanguageModel(self.mixture())
        if any(isinstance(prefix, str) for prefix in prefixes):
            raise TorchgramError("expected a list of prefixes, each a list of tokens, such as [['the', 'dog']]")
        filled = [own if isinstance(own, Sentence) else Sentence(tuple(own)) for own in prefixes if len(own)]
        seen = (view.sentence for view in self.modelled(filled))
        return language.next_token([next(seen) if len(prefix) else None for prefix in prefixes])

    @default_modes
    def sample(
        self, count: int = 1, seed: int = 0, *, min_length: Positive | None = None, max_length: Positive | None = None
    ) -> list[Sentence]:
        """Random sentences, with their trees. Given a length, they are drawn exactly from those of such lengths."""
        check_settings(Model.sample, {"min_length": min_length, "max_length": max_length})
        if min_length is None and max_length is None:
            return self.sample_freely(count, seed)
        with torch.no_grad():
            return LanguageModel(self.mixture()).sample(count, seed, min_length or 1, max_length)

    def sample_freely(self, count: int, seed: int) -> list[Sentence]:
        raise TorchgramError(f"a {self.kind} model does not generate sentences, so it cannot be sampled")

    @default_modes
    def distribution(self, sentences: Iterable[Sentence]) -> TreeDistribution:
        """Each sentence's trees over the tokens that the model sees, as one batch, differentiable by the parameters."""
        sentences = as_sentences(sentences)
        if not sentences:
            raise TorchgramError("a distribution needs at least one sentence")
        seen = self._seen(sentences)
        if blank := [sentence for number, sentence in enumerate(sentences) if number not in seen]:
            raise TorchgramError(f"{blank[0].origin or ' '.join(blank[0].words)}: the model sees none of these tokens")
        return self.distribution_prepared(list(seen.values()))

    def distribution_prepared(self, sentences: list[Sentence]) -> TreeDistribution:
        raise TorchgramError(f"a {self.kind} model gives trees no probability, so it has no distribution over them")

    def explain(self, sentence: Sentence) -> str:
        """The working behind one parse, as text."""
        raise TorchgramError(f"a {self.kind} model has no working to show for a parse")

    def compare(self, grammar: str) -> dict[str, float]:
        """Scores against the grammar, in NLTK's PCFG notation, that generated the training data."""
        return {}

    @classmethod
    def starting_from(cls, model: "Model") -> "Model":
        """The model to train when `model.init` names this one."""
        if not isinstance(model, cls):
            raise TorchgramError(f"model.init is a {model.kind} model, which a {cls.kind} model cannot start from")
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model to one file, atomically."""
        write_archive(expand_home(path), {"model": pack(self), "torchgram": torchgram.__version__})


def warn_unparsed(unparsed: Sequence[Sentence], total: int, outcome: str) -> None:
    if unparsed:
        first = unparsed[0].origin or " ".join(unparsed[0].words[:8])
        log.warning("%d of %d sentences have no parse and %s (first: %s)", len(unparsed), total, outcome, first)


def pack(model: Model) -> State:
    """The whole model, for a file or for another model's state."""
    return {
        "kind": model.kind,
        "vocabulary": asdict(model.vocabulary),
        "decoder": model.decoder,
        "state": model.state(),
    }


def unpack(packed: State) -> Model:
    vocabulary = Vocabulary(**packed["vocabulary"] | {"symbols": tuple(packed["vocabulary"]["symbols"])})
    model = _class_of(packed["kind"]).from_state(vocabulary, packed["state"])
    model.decoder = packed["decoder"]
    return model


def _class_of(kind: str) -> type[Model]:
    """A file chooses only among our own kinds and those that the user imported or installed."""
    if kind not in _KINDS and kind in (module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])):
        import_module(f"{__package__}.{kind}")
    if kind not in _KINDS:
        for plugin in entry_points(group="torchgram.models", name=kind):
            plugin.load()
    if kind not in _KINDS:
        raise TorchgramError(
            f"the model's kind, {kind!r}, is unknown here: upgrade torchgram, or install the package that defines it"
        )
    return _KINDS[kind]
