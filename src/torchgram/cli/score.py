"""Print, for each sentence, its natural-log probability (-inf if it has no parse), a tab and its words."""

from torchgram.cli.options import Parser, read_for, using_model


def main(arguments: list[str]) -> None:
    parser = Parser("score", __doc__)
    parser.add_model_and_text()
    options = parser.parse_intermixed_args(arguments)
    with using_model(options) as model:
        sentences = read_for(model, options)
        for sentence, score in zip(sentences, model.score(sentences), strict=True):
            print(f"{score:.6f}\t{' '.join(sentence.words)}")
