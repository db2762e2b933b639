"""Judging one span against a gold tree, in constant time."""

from torchgram.corpus.sentence import Sentence, Span


class Gold:
    """The methods are named after the objectives: each says whether a span counts towards its own."""

    def __init__(self, sentence: Sentence) -> None:
        length = len(sentence)
        self.spans = sentence.spans | {(0, length)}
        #: For each boundary, the smallest gold span that has it strictly inside.
        self._around: list[Span] = [(0, length)] * (length + 1)
        for start, end, _ in sentence.brackets:
            self._around[start + 1 : end] = [(start, end)] * (end - start - 1)

    def non_crossing(self, start: int, end: int) -> bool:
        return end <= self._around[start][1] and self._around[end][0] <= start

    def f1(self, start: int, end: int) -> bool:
        """All binary trees of a sentence have equally many spans, so F1 rises and falls with the matches."""
        return (start, end) in self.spans
