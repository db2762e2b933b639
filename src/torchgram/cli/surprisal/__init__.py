"""Print a tab-separated table of surprisal, by default with a line for each token and for each sentence's end, </s>.

The surprisal is -log2 of the token's probability after those before it. The entropy is that of the distribution which
the token was drawn from, also in bits. Sentences and positions count from 1. Other columns of the input are kept.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from torchgram.cli.lining_up import results
from torchgram.cli.options import Parser, using_model
from torchgram.cli.surprisal.columns import OPTIONAL, USUAL, Values, measure_names
from torchgram.cli.surprisal.tables import RowTable, Table, TokenTable, WordTable
from torchgram.corpus.sentence import Sentence

log = logging.getLogger(__name__)

#: The unknown tokens that a warning quotes, and the most kinds that are counted to choose them.
_EXAMPLES, _COUNTED = 5, 10_000


class _Cautions:
    """What the user must know of the numbers, told once for the whole input."""

    def __init__(self) -> None:
        self.sentences = self.impossible = self.tokens = self.unknown = 0
        self.first_impossible = ""
        self.examples: Counter[str] = Counter()

    def add(self, sentence: Sentence, values: Values) -> None:
        self.sentences += 1
        if values["surprisal"][-1] == math.inf:
            self.impossible += 1
            self.first_impossible = self.first_impossible or sentence.origin
        for token, unknown in zip(sentence.words, values["unknown"], strict=False):
            self.tokens += unknown in (0, 1)
            if unknown == 1:
                self.unknown += 1
                if token in self.examples or len(self.examples) < _COUNTED:
                    self.examples[token] += 1

    def tell(self) -> None:
        if self.unknown:
            log.warning(
                "%d of %d tokens are unknown to the model, such as: %s; --measures unknown marks them. A learned "
                "model scores each as a whole class of words; a written grammar needs a rule for each, as it is spelt",
                *(
                    self.unknown,
                    self.tokens,
                    " ".join(repr(token) for token, _ in self.examples.most_common(_EXAMPLES)),
                ),
            )
        if self.impossible:
            log.warning(
                "%d of %d sentences have no parse; surprisal is Inf from the first token that cannot occur (first: %s)",
                *(self.impossible, self.sentences, self.first_impossible),
            )


@contextmanager
def _without_model_warnings() -> Iterator[None]:
    """A model warns of the same things as `_Cautions`, but for each piece of the input and each pass over it."""
    logger = logging.getLogger("torchgram.models.base")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def main(arguments: list[str]) -> None:
    parser = Parser("surprisal", __doc__)
    parser.add_model_and_text()
    parser.add_argument(
        "--by",
        choices=("token", "word", "row"),
        default="token",
        help="a line for each token, each word as typed, or each row of your table (default: token)",
    )
    parser.add_argument(
        "--measures",
        type=measure_names,
        action="extend",
        default=[],
        metavar="A,B",
        help=f"more columns: all, or any of {', '.join(OPTIONAL)}",
    )
    parser.set_defaults(keep_lines=False)
    options = parser.parse_intermixed_args(arguments)
    names = list(dict.fromkeys([*USUAL, *options.measures]))

    import torch

    from torchgram.models.grammars.measures import Measurer

    def unmeasured(sentence: Sentence) -> Values:
        return {name: [math.nan] * (len(sentence) + 1) for name in (*USUAL, *OPTIONAL)}

    table: Table
    if options.by == "row":
        table = RowTable(names, interleaved=options.group is not None)
    else:
        table = WordTable(names) if options.by == "word" else TokenTable(names)
    cautions = _Cautions()
    with using_model(options) as model, torch.no_grad(), _without_model_warnings():
        measured = results(model, options, Measurer(model, names), unmeasured, "gets NA")
        for number, (sentence, values) in enumerate(measured, 1):
            table.add(number, sentence, values)
            cautions.add(sentence, values)
    table.finish()
    cautions.tell()
