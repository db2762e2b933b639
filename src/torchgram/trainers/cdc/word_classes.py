"""Tags for text that has none: words clustered by the words, and then by the classes, on either side of them."""

import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array, hstack

from torchgram.models.cdc.rules import BOUNDARY
from torchgram.trainers.cdc.clustering import Distributions, seeded
from torchgram.trainers.cdc.text import tally

#: At first, neighbours are told apart only if they are among this many most frequent words.
_LANDMARKS = 200
_PASSES = 3


def induce_classes(words: Int[np.ndarray, " positions"], size: int, most: int, device: str) -> Int[np.ndarray, " size"]:
    """The class, counting from 1, of each of the words 1 to `size`. More than `most` of them occur in the text.

    Most words are too rare for a joint distribution, so their two sides are counted apart.
    """
    numbers = np.arange(size + 1)
    frequencies = np.bincount(words[words != BOUNDARY], minlength=size + 1)
    ranked = np.argsort(-frequencies, kind="stable")[: np.count_nonzero(frequencies)]
    pairs = tally(words[:-1].astype(np.int64) * (size + 1) + words[1:], size + 1, size + 1)
    before, after = pairs.T.tocsr()[ranked], pairs[ranked]

    classes = np.full(size + 1, BOUNDARY)
    classes[ranked] = np.arange(len(ranked)).clip(max=_LANDMARKS) + 1
    labels = seeded(len(ranked), np.arange(most))
    for _ in range(_PASSES):
        members = csr_array((np.ones_like(numbers), (numbers, classes)))
        contexts = hstack([before @ members, after @ members], format="csr")
        labels = Distributions(contexts, device).k_means(labels)
        # A word that was never seen joins the class that is most open to new words.
        classes[1:] = np.bincount(labels).argmax() + 1
        classes[ranked] = labels + 1
    return classes[1:]
