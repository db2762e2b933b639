"""The dependency model with valence of Klein and Manning (2004)."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchgram.chart.batching import cut_batches
from torchgram.chart.distributions.dmv import DMVDistribution
from torchgram.chart.eisner import GO, LEFT, RIGHT, STOP, eisner_inside
from torchgram.chart.masks import admissible_work
from torchgram.chart.semirings import MAX, RESCALED, Semiring
from torchgram.corpus.formats.document import LENGTH_LIMIT
from torchgram.corpus.sentence import Sentence, has_phrases
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.models.archive import State
from torchgram.models.grammar import Batch, Tables, check_size
from torchgram.models.headed import (
    ROOT,
    ROOT_NAME,
    Dependents,
    Expansion,
    HeadedGrammar,
    allowed_yields,
)
from torchgram.settings import Positive, checked

#: A batch is padded to its longest sentence, so its lengths stay within this ratio.
_LENGTH_RATIO = 1.3
#: Peak bytes for each triple of positions.
_TRIPLE_BYTES = 64
#: Added to every count of the harmonic start, so that it rules nothing out.
_HARMONIC_FLOOR = 0.01
#: `export` leaves out dependents less probable than this.
_EXPORT_THRESHOLD = 1e-6


@dataclass(frozen=True)
class ArcBatch(Batch):
    tags: Int[Tensor, "batch n"]
    lengths: Int[Tensor, " batch"]
    allowed: Bool[Tensor, "batch n+1 n+1"] | None


def _sides(length: int, device: torch.device) -> Int[Tensor, "n n"]:
    """The side of each head on which each dependent lies."""
    position = torch.arange(length, device=device)
    return torch.where(position > position[:, None], RIGHT, LEFT)


@checked
class DMV(HeadedGrammar):
    """On each side, outwards, a word either stops or takes a dependent chosen by its own tag and the side.

    The tables are `root[tag]`, `attach[head, side, dependent]` and `valence[head, side, has a dependent, decision]`.
    """

    kind = "dmv"
    decoders = ("viterbi", "mbr")

    def __init__(
        self,
        vocabulary: Vocabulary,
        *,
        harmonic: bool = True,
        allowed: Dependents = None,
        banned: Dependents = None,
        seed: int = 0,
        rule_limit: Positive = 50_000_000,
    ) -> None:
        tags = len(vocabulary)
        check_size(2 * tags**2, rule_limit, f"a DMV over {tags} terminals")
        shapes = {"root": (tags,), "attach": (tags, 2, tags), "valence": (tags, 2, 2, 2)}
        super().__init__(vocabulary, {name: torch.empty(shape) for name, shape in shapes.items()}, allowed, banned)
        self.rule_limit = rule_limit
        self.initialize(seed)
        #: Whether the harmonic start is still to come.
        self.harmonic = harmonic

    def settings(self) -> State:
        return super().settings() | {"harmonic": self.harmonic, "rule_limit": self.rule_limit}

    def normalize(self, scores: Tables) -> Tables:
        return {name: table.log_softmax(-1) for name, table in scores.items()}

    def assign(self, scores: Tables) -> None:
        super().assign(scores)
        self.harmonic = False

    def _start_from(self, weights: Tables) -> None:
        permitted = torch.from_numpy(self.permitted)
        # A head that may take nothing always stops, and its table of dependents is never consulted.
        barren = ~permitted[:ROOT].any(1)
        weights["valence"][barren, :, :, GO] = 0
        weights["attach"] *= (permitted[:ROOT] | barren[:, None])[:, None]
        weights["root"] *= permitted[ROOT]
        self.assign({name: table.log() for name, table in weights.items()})

    def initialize(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        self._start_from({name: 1 - torch.rand(each.shape, generator=generator) for name, each in self.scores.items()})

    def prime(self, sentences: Sequence[Sentence]) -> None:
        """The harmonic start: count as if each word chose its head alone, in inverse proportion to distance."""
        if not self.harmonic:
            return
        counts = {name: torch.full(each.shape, _HARMONIC_FLOOR).double() for name, each in self.scores.items()}
        by_length = defaultdict(list)
        for sentence in sentences:
            by_length[len(sentence)].append(self.vocabulary.encode(sentence))
        for length, encoded in by_length.items():
            tags, side = torch.tensor(encoded), _sides(length, torch.device("cpu"))
            position = torch.arange(length, dtype=torch.float64)
            closeness = (position - position[:, None]).abs().reciprocal().fill_diagonal_(0)
            arcs = torch.nn.functional.normalize(closeness, p=1, dim=0) * (1 - 1 / length)
            by_side = torch.stack([arcs * (side == each) for each in (LEFT, RIGHT)], 1)
            none = (1 - by_side).prod(-1)
            valence = torch.stack([none, 1 - none, 1 - none, by_side.sum(-1) - (1 - none)], -1).view(length, 2, 2, 2)
            counts["root"].index_put_((tags,), arcs.new_tensor(1 / length), accumulate=True)
            counts["attach"].index_put_((tags[:, :, None], side, tags[:, None]), arcs, accumulate=True)
            counts["valence"].index_put_((tags,), valence, accumulate=True)
        self._start_from(counts)

    def batches(self, sentences: Sequence[Sentence], bracketed: bool = True) -> Iterator[ArcBatch]:
        groups = defaultdict(list)
        for number, each in enumerate(sentences):
            groups[bracketed and has_phrases([each]), int(math.log(len(each) + 8, _LENGTH_RATIO))].append(number)
        for (masked, _), group in sorted(groups.items()):
            members = [sentences[number] for number in group]
            longest = max(map(len, members))
            spans = [admissible_work(len(each), each.spans)[0] if masked else 0 for each in members]
            costs = [_TRIPLE_BYTES * (longest + 4) ** 2 * (longest + count // 3) for count in spans]
            for part in cut_batches([len(each) for each in members], costs, int(self.memory * 2**20)):
                chosen = [members[at] for at in part]
                tags = pad_sequence([torch.tensor(self.vocabulary.encode(each)) for each in chosen], batch_first=True)
                lengths = torch.tensor([len(each) for each in chosen], device=self.device)
                allowed = allowed_yields(chosen) if masked else None
                yield ArcBatch([group[at] for at in part], chosen, bracketed, tags.to(self.device), lengths, allowed)

    def _arcs_and_roots(self, tables: Tables, tags: Int[Tensor, "batch n"]) -> tuple[Tensor, Tensor]:
        attach, root = tables["attach"], tables["root"]
        arcs, roots = attach[tags[:, :, None], _sides(tags.shape[1], tags.device), tags[:, None]], root[tags]
        # If training saw no unknown token, one stands for the average terminal rather than ruling out a parse.
        unseen = (tags == 0) & (root[0] == -math.inf)
        average = torch.from_numpy(self.permitted[:, 0] / len(root)).to(root.dtype).to(root.device).log()
        return arcs.where(~unseen[:, None], average[tags][:, :, None]), roots.where(~unseen, average[ROOT])

    def inside(self, tables: Tables, batch: ArcBatch, semiring: Semiring = RESCALED) -> Float[Tensor, " batch"]:
        arcs, roots = self._arcs_and_roots(tables, batch.tags)
        valence = tables["valence"][batch.tags]
        return eisner_inside(semiring, arcs, roots, batch.lengths, valence=valence, allowed=batch.allowed)

    def distribution_prepared(self, sentences: list[Sentence]) -> DMVDistribution:
        tables, tags = self.log_probabilities(), self.padded_tags(sentences)
        arcs, roots = self._arcs_and_roots(tables, tags)
        lengths = [len(each) for each in sentences]
        return DMVDistribution(torch.cat([roots[..., None], arcs.mT], -1), tables["valence"][tags], lengths)

    def best_heads(self, tables: Tables, batch: ArcBatch, decode: str | None) -> list[list[int] | None]:
        def gradients(semiring: Semiring, arcs: Tensor, roots: Tensor, valence: Tensor | None) -> Sequence[Tensor]:
            with torch.enable_grad():
                arcs, roots = arcs.detach().requires_grad_(), roots.detach().requires_grad_()
                value = eisner_inside(semiring, arcs, roots, batch.lengths, valence=valence)
                return torch.autograd.grad(value.sum(), (arcs, roots), materialize_grads=True)

        arcs, roots = self._arcs_and_roots(tables, batch.tags)
        valence: Tensor | None = tables["valence"][batch.tags]
        if decode == "mbr":
            arcs, roots = (each.where(each > 0, -math.inf) for each in gradients(RESCALED, arcs, roots, valence))
            valence = None
        arcs, roots = gradients(MAX, arcs, roots, valence)
        heads = torch.cat([roots[:, None], arcs], 1).argmax(1).tolist()
        found = zip(heads, batch.sentences, roots.any(1).tolist(), strict=True)
        return [each[: len(sentence)] if parsed else None for each, sentence, parsed in found]

    def expansion(self, tables: Tables, generator: random.Random) -> Expansion:
        root, attach, valence = (tables[name].cpu().double().exp() for name in ("root", "attach", "valence"))
        stop = valence[..., STOP].tolist()

        def draw(probabilities: Tensor) -> int:
            return generator.choices(range(len(probabilities)), probabilities.tolist())[0]

        def outwards(head: int, side: int) -> list[int]:
            taken: list[int] = []
            while len(taken) <= LENGTH_LIMIT and generator.random() >= stop[head][side][bool(taken)]:
                taken.append(draw(attach[head, side]))
            return taken

        return lambda head: ((), [draw(root)]) if head == ROOT else (outwards(head, LEFT)[::-1], outwards(head, RIGHT))

    @torch.no_grad()
    def export(self) -> str:
        """A table with tabs between its columns."""
        tables = {name: table.cpu().double().exp() for name, table in self.log_probabilities().items()}
        names = self.vocabulary.symbols

        def choices(head: str, side: str, probabilities: Tensor) -> list[tuple[str, str, str, str, float]]:
            values, tags = probabilities.sort(descending=True, stable=True)
            kept = values >= _EXPORT_THRESHOLD
            pairs = zip(tags[kept].tolist(), values[kept].tolist(), strict=True)
            return [(head, side, "attach", names[tag], value) for tag, value in pairs]

        rows = choices(ROOT_NAME, "-", tables["root"])
        # A side on which a head always stops keeps the table that it started with, which says nothing.
        taken = tables["attach"] * tables["valence"][:, :, 0, GO, None]
        generated = (tables["root"] > 0) | (taken[1:] > 0).any(1).any(0)
        for head in generated.nonzero()[:, 0].tolist():
            for side, name in ((LEFT, "left"), (RIGHT, "right")):
                first, later = tables["valence"][head, side, :, STOP].tolist()
                rows += [(names[head], name, "stop", "first", first), (names[head], name, "stop", "later", later)]
                if first < 1:
                    rows += choices(names[head], name, tables["attach"][head, side])
        lines = ("\t".join([*labels, f"{value:.7g}"]) + "\n" for *labels, value in rows)
        return "head\tside\tdecision\twhich\tprobability\n" + "".join(lines)
