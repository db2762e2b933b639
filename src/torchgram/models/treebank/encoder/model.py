"""The parser as a whole: its parts, its batches and its file."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchgram.chart.batching import cut_batches
from torchgram.corpus.sentence import Sentence
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.distributions.base import TreeDistribution
from torchgram.errors import TorchgramError
from torchgram.models.differentiable import DifferentiableModel
from torchgram.models.io.archive import Frozen, State
from torchgram.models.treebank.annotation import UNLABELLED, top_is_labelled
from torchgram.models.treebank.encoder.context import Context
from torchgram.models.treebank.encoder.pretrained import Encoder, fast_products
from torchgram.models.treebank.encoder.scorers import ArcScorer, SpanScorer, WholeTreeScorer
from torchgram.models.treebank.encoder.store import Encodings, Words
from torchgram.models.treebank.encoder.tagging import TAG, Classes, WordClassifier, find_classes
from torchgram.models.treebank.labels import Labels, has_labels, root_relations
from torchgram.models.treebank.marginals import ArcMarginals, Marginals
from torchgram.models.treebank.masks import ArcLabels, SpanLabels
from torchgram.models.treebank.model import TreebankModel
from torchgram.progress import tracked
from torchgram.settings import Count, Positive, Share, checked

log = logging.getLogger(__name__)

#: The usual learning rates: above the encoder, in a tuned encoder, and above a tuned encoder for phrases.
_RATE, _ENCODER_RATE, _TUNED_PHRASES_RATE = 3e-3, 1e-4, 1e-3
#: Peak bytes for a pair of words, and for a word: with a frozen encoder, and while one is being tuned.
_PAIR_BYTES, _WORD_BYTES, _TUNED_WORD_BYTES = 3000, 100_000, 800_000
#: Larger batches than this, in megabytes, parse no faster.
_PARSING_MEMORY = 192
#: A treebank is one of whole trees if this share is whole. A few may seem not to be, as where X is a real top label.
_MOSTLY = 0.9
#: The encodings of this many sentences give the mean and the deviation of all.
_SAMPLE_SENTENCES = 100
#: The temperatures that calibration chooses among.
_TEMPERATURES = [1.1**power for power in range(-2, 13)]


@checked
class NeuralParser(TreebankModel, DifferentiableModel):
    """A parser on a pretrained encoder. It learns tags and labelled phrases, or tags, heads and relations.

    The annotation may be partial, and arcs may cross. `Supervised` trains it. It needs the extra `encoders`.

    Args:
        vocabulary: The treebank's words, as from `Vocabulary.build(sentences, tokens="words")`.
        encoder: A name on Hugging Face, or a folder. The model's file holds its own copy.
        fine_tune: Whether training changes the encoder too.
        layers: How many of the encoder's layers to keep. None is three quarters of them.
        hidden: The size of the layers above the encoder.
        completeness: The share of the training trees' phrases that have a bracket.
        seed: Fixes the random starting parameters.

    Examples:
        >>> tree = torchgram.Sentence(["dogs", "bark"], ["N", "V"], [(0, 2, "S"), (0, 1, "NP"), (1, 2, "VP")])
        >>> model = torchgram.NeuralParser(torchgram.Vocabulary.build([tree], tokens="words"), "my-encoder", hidden=16)
        >>> history = torchgram.Supervised(learning_rate=0.02).fit(model, [tree])
        >>> print(model.parse([torchgram.Sentence(["dogs", "bark"])])[0])
        (S (NP (N dogs)) (VP (V bark)))
    """

    kind = "neural_parser"
    decoders = ("mbr",)

    def __init__(
        self,
        vocabulary: Vocabulary,
        encoder: str | Encoder = "FacebookAI/xlm-roberta-base",
        *,
        fine_tune: bool = False,
        layers: Positive | None = None,
        hidden: Positive = 256,
        completeness: Share = 1.0,
        seed: Count = 0,
    ) -> None:
        super().__init__(vocabulary)
        if vocabulary.tokens != "words":
            raise TorchgramError("the parser reads words, and finds their tags itself; set data.tokens=words")
        self.encoder = encoder if isinstance(encoder, Encoder) else Encoder.fetch(str(encoder), layers, fine_tune)
        self.encoder_name, self.hidden, self.completeness, self.seed = str(encoder), hidden, completeness, seed
        #: The trees' scores are divided by this, so that their probabilities are as often right as they say.
        self.temperature = 1.0
        #: The size of the largest treebank that it has been given.
        self.treebank_tokens = 0
        self.encodings = Encodings()
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            self.context = Context(len(self.encoder.layers), self.encoder.size, hidden)
        self.eval()

    @property
    def fine_tune(self) -> bool:
        return len(self.encoder.tuned) > 0

    def _build(self, labels: Labels, classes: Classes, whole_trees: bool) -> None:
        self.use_labels(labels)
        size, hidden = 2 * self.hidden, self.hidden
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(self.seed + 1)
            self.scorer = (
                ArcScorer(labels, size, hidden)
                if labels.dependency
                else (WholeTreeScorer if whole_trees else SpanScorer)(labels, size, hidden, self.completeness)
            )
            self.classifier = WordClassifier(classes, size, hidden)
        self.to(self.encoder.anchor).eval()

    def prime(self, sentences: Sequence[Sentence]) -> None:
        """Read the labels off the treebank."""
        self.check_training(sentences)
        earlier_tokens, self.treebank_tokens = self.treebank_tokens, max(self.treebank_tokens, sum(map(len, sentences)))
        if self.labels:
            self.note_continuation(sentences, earlier_tokens)
            return
        dependency, classes = any(sentence.known_heads for sentence in sentences), find_classes(sentences)
        if dependency:
            relations = ArcLabels.build(sentences).relations or (UNLABELLED,)
            chains = [(), *((relation,) for relation in relations)]
        else:
            chains = list(SpanLabels.build(sentences).chains)
        labels = Labels(dependency, has_labels(sentences), classes[TAG], chains, root_relations(sentences))
        whole = sum(top_is_labelled(tree, labels.labelled) for tree in sentences)
        whole_trees = self.completeness == 1 and whole >= _MOSTLY * len(sentences)
        self._build(labels, classes, whole_trees)
        sample = sentences[:: math.ceil(len(sentences) / _SAMPLE_SENTENCES)]
        with torch.no_grad():
            self.context.standardize_by(torch.cat(self.encoder(list(map(self._words, sample)))))

    def parameter_groups(self) -> dict[str, tuple[list[nn.Parameter], float]]:
        above = [parameter for name, parameter in self.named_parameters() if not name.startswith("encoder.")]
        if not self.fine_tune:
            return {"parser": (above, _RATE)}
        rate = _RATE if self.structure == "dependency" else _TUNED_PHRASES_RATE
        return {"parser": (above, rate), "encoder": (list(self.encoder.parameters()), _ENCODER_RATE)}

    def _groups(self, sentences: Sequence[Sentence], megabytes: float) -> list[list[int]]:
        lengths, word_bytes = (
            list(map(len, sentences)),
            _TUNED_WORD_BYTES if self.fine_tune and self.training else _WORD_BYTES,
        )
        costs = [length * word_bytes + length**2 * _PAIR_BYTES for length in lengths]
        return cut_batches(lengths, costs, int(megabytes * 2**20))

    def _batches(self, sentences: Sequence[Sentence]) -> Iterator[tuple[list[int], list[Sentence]]]:
        """The numbers and the sentences of each batch to be parsed, reporting progress."""
        groups = self._groups(sentences, min(self.memory, _PARSING_MEMORY))
        for numbers in tracked(groups, lambda group: sum(len(sentences[number]) for number in group)):
            yield numbers, [sentences[number] for number in numbers]

    def _words(self, sentence: Sentence) -> Words:
        return tuple(map(self.vocabulary._normalize, sentence.words))

    @torch.no_grad()
    def keep_encodings(self, sentences: Sequence[Sentence]) -> None:
        """Encode the sentences once for all the epochs, unless the encoder is to change."""
        new = (
            []
            if self.fine_tune
            else [sentence for sentence in sentences if self._words(sentence) not in self.encodings]
        )
        for _, batch in self._batches(new):
            texts = list(dict.fromkeys(map(self._words, batch)))
            for words, vectors in zip(texts, self.encoder(texts), strict=True):
                self.encodings.add(words, vectors, self.memory)

    def _scores(self, sentences: Sequence[Sentence]) -> tuple[Tensor, Float[Tensor, "tokens classifiers values"]]:
        """The scorer's scores, and the classifier's log-probabilities."""
        self.known_labels()
        texts, lengths, like = list(map(self._words, sentences)), list(map(len, sentences)), self.encoder.anchor
        if all(words in self.encodings for words in texts):
            encodings = torch.cat([self.encodings[words] for words in texts]).to(like.dtype).to(like.device)
        else:
            encodings = torch.cat(self.encoder(texts))
        with fast_products(like):
            states = self.context(encodings, lengths)
            word_states = torch.cat([row[1 : length + 1] for row, length in zip(states, lengths, strict=True)])
            return self.scorer(states, lengths), self.classifier(word_states)

    def sentence_losses(self, sentences: Sequence[Sentence]) -> Float[Tensor, " sentences"]:
        self.keep_encodings(sentences)
        scores, log_probabilities = self._scores(sentences)
        return self.scorer.losses(scores, sentences) + self.classifier.losses(log_probabilities, sentences)

    def loss_groups(self, sentences: Sequence[Sentence]) -> list[list[int]]:
        return self._groups(sentences, self.memory)

    @torch.no_grad()
    def calibrate(self, held_out: Sequence[Sentence]) -> None:
        """Take the temperature at which the annotation of these sentences is likeliest (Guo et al. 2017)."""
        totals = torch.zeros(len(_TEMPERATURES))
        for _, batch in self._batches(held_out):
            scores, _ = self._scores(batch)
            losses = torch.stack([self.scorer.losses(scores / temperature, batch) for temperature in _TEMPERATURES])
            totals += losses.nan_to_num(posinf=0).sum(1).cpu()
        self.temperature = _TEMPERATURES[int(totals.argmin())]

    def marginals(self, sentences: Sequence[Sentence]) -> Iterator[tuple[list[int], Marginals | ArcMarginals]]:
        for numbers, batch in self._batches(sentences):
            scores, log_probabilities = self._scores(batch)
            tags = self.classifier.tags(log_probabilities, batch)
            marginals = self.scorer.marginals(scores / self.temperature, batch, tags)
            yield numbers, marginals._replace(morphology=self.classifier.morphology(log_probabilities))

    def distribution_prepared(self, sentences: list[Sentence]) -> TreeDistribution:
        return self.scorer.distribution(self._scores(sentences)[0] / self.temperature, list(map(len, sentences)))

    @property
    def symbols(self) -> list[str]:
        """The names of the labels in `distribution`: relations, or chains such as "S VP", of which the first is ""."""
        labels = self.known_labels()
        return [" ".join(chain) for chain in (labels.chains[1:] if labels.dependency else labels.chains)]

    def export(self) -> str:
        """A network has no rules to read, so this lists what it can write."""
        lists = {"relations" if self.structure == "dependency" else "phrases": filter(None, self.symbols)}
        lists |= {name.strip(): filter(None, values) for name, values in self.classifier.classes.items()}
        heading = (
            f"# A network on {'a tuned' if self.fine_tune else 'the frozen'} {self.encoder_name}. It has no rules.\n"
        )
        return heading + "".join(f"{name}: {' | '.join(values)}\n" for name, values in lists.items())

    def state(self) -> State:
        above = {name: tensor for name, tensor in self.state_dict().items() if not name.startswith("encoder.")}
        state: State = {
            "settings": {"hidden": self.hidden, "completeness": self.completeness, "seed": self.seed},
            "encoder": {
                "name": self.encoder_name,
                "frozen": self.encoder.frozen,
                "tuned": self.encoder.tuned_weights(),
            },
            "temperature": self.temperature,
            "treebank_tokens": self.treebank_tokens,
            "parameters": above,
        }
        if self.labels:
            state |= {"labels": asdict(self.labels), "classes": self.classifier.classes}
            state["whole_trees"] = isinstance(self.scorer, WholeTreeScorer)
        return state

    @classmethod
    def from_state(cls, vocabulary: Vocabulary, state: State) -> Self:
        encoder = Encoder(Frozen(state["encoder"]["frozen"]), state["encoder"]["tuned"])
        model = cls(vocabulary, encoder, **state["settings"])
        model.encoder_name, model.temperature = state["encoder"]["name"], state["temperature"]
        model.treebank_tokens = state["treebank_tokens"]
        if "labels" in state:
            chains = list(map(tuple, state["labels"]["chains"]))
            model._build(Labels(**state["labels"] | {"chains": chains}), state["classes"], state["whole_trees"])
        model.load_state_dict(state["parameters"] | encoder.state_dict(prefix="encoder."), assign=True)
        encoder.to(model.context.mix.dtype)
        return model
