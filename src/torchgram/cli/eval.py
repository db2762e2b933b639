"""Score predicted trees against gold trees."""

import json
from typing import get_args

from torchgram.cli.console import format_table
from torchgram.cli.options import Parser, read_input
from torchgram.evaluation.scores import CONVENTIONS, Punctuation, evaluate


def main(arguments: list[str]) -> None:
    parser = Parser("eval", __doc__)
    parser.add_argument("gold", metavar="GOLD")
    parser.add_argument("predicted", metavar="PREDICTED")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--convention", choices=CONVENTIONS, default="papers")
    parser.add_argument("--punctuation", choices=get_args(Punctuation), default="keep")
    parser.add_reading()
    options = parser.parse_args(arguments)
    scores = evaluate(
        read_input(options.gold, options),
        read_input(options.predicted, options),
        convention=options.convention,
        punctuation=options.punctuation,
    )
    print(
        json.dumps(scores)
        if options.json
        else format_table(["score", "value"], [[k, f"{v:.2f}"] for k, v in scores.items()])
    )
