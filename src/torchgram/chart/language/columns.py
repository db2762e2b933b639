"""The recursion of `prefixes`, one word at a time.

A *column* holds all that later words need of the spans that end at one position. It is never changed, so prefixes
that branch share their earlier columns. A new word completes spans from the shortest to the longest:

    for j = k - 1, ..., 0:  inside(i, k)[a] += Σ_b,c rule[a, b, c] · inside(i, j)[b] · inside(j, k)[c]  for all i < j

Each word's weight is divided by its probability after those before it, and a symbol is kept only where it is expected.
So expected(i)[a] · inside(i, k)[a] is a probability given the prefix, and no weight needs a scale of its own. The steps
are small and many, so they are in NumPy and BLAS, whose calls cost a fraction of torch's.
"""

# SciPy loads a subpackage when it is first named. Most commands need none, so annotations must not name one.
from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Float, Int

from torchgram.chart.series import Series

#: A symbol that is expected with less weight is dropped, since its inside weight could overflow.
_NEGLIGIBLE = 1e-280
Vector = Float[np.ndarray, " symbols"]


class Column(NamedTuple):
    #: The weight of each symbol that may begin here, and of the sentence that ends here.
    expected: Vector
    ended: float
    #: 1 for each symbol that is expected, and 0 for the others.
    admitted: Vector
    #: The spans that end here, as their storage needs them to be left children. Before any word, the root's weights.
    spans: Any


@dataclass(frozen=True, eq=False)
class Scanner(ABC):
    """A grammar's weights, which are ordinary ones, as word-by-word use needs them."""

    root: Vector
    #: The probability of the sentence that has no words, and of all finite sentences.
    empty: float
    total: float

    @abstractmethod
    def leaf(self, terminal: int) -> Vector:
        """The weight with which each symbol rewrites as this terminal."""

    @abstractmethod
    def word_weights(self, expected: Vector) -> Float[np.ndarray, " vocabulary"]: ...

    @abstractmethod
    def _descend(self, awaited: Vector) -> Vector:
        """Adds all that these symbols may begin with."""

    @abstractmethod
    def _complete(self, columns: Sequence[Column], leaf: Vector) -> tuple[Any, Vector, Vector]:
        """The spans that end with a new word, the right children that they await, and the whole prefix's cell."""

    def _column(self, awaited: Vector, ended: float, spans: Any) -> Column:
        expected = self._descend(awaited)
        admitted = (expected > _NEGLIGIBLE).astype(float)
        return Column(expected * admitted, ended, admitted, spans)

    def first(self, total: float) -> Column:
        """The column before any word, with its weights divided by `total`."""
        root = self.root / total
        return self._column(root, self.empty / total, root)

    def scan(self, columns: Sequence[Column], leaf: Vector) -> Column:
        """The column after a word. `leaf` is 0 for what is not expected, and divided by the word's probability."""
        spans, awaited, whole = self._complete(columns, leaf)
        return self._column(awaited, float(whole @ columns[0].spans), spans)


@dataclass(frozen=True, eq=False)
class TableScanner(Scanner):
    """The first symbols are the parents, and the last have the words. A longer span than one word has only parents."""

    #: What the chart gives each terminal, and what is predicted of it. They differ for an `<unk>` never seen.
    leaves: Float[np.ndarray, "vocabulary emitting"]
    emission: Float[np.ndarray, "vocabulary emitting"]
    corners: Float[np.ndarray, "parents symbols"]

    def leaf(self, terminal: int) -> Vector:
        weights = np.zeros(len(self.root))
        weights[-self.leaves.shape[1] :] = self.leaves[terminal]
        return weights

    def word_weights(self, expected: Vector) -> Float[np.ndarray, " vocabulary"]:
        return self.emission @ expected[-self.emission.shape[1] :]

    def _descend(self, awaited: Vector) -> Vector:
        return awaited + awaited[: len(self.corners)] @ self.corners

    def _expected_parents(self, columns: Sequence[Column]) -> Float[np.ndarray, "starts parents"]:
        return np.array([column.expected for column in columns])[:, : len(self.corners)]

    def _whole(self, inside: Float[np.ndarray, "starts parents"], leaf: Vector) -> Vector:
        return leaf if len(inside) == 1 else np.concatenate([inside[0], np.zeros(len(leaf) - inside.shape[1])])


@dataclass(frozen=True, eq=False)
class DenseScanner(TableScanner):
    """A column's spans are its cells of parents, transposed, and if there are preterminals, what they add."""

    binary: Float[np.ndarray, "parents symbols symbols"]
    #: The rules whose children are both parents, with a row for each left child and parent.
    of_phrases: Float[np.ndarray, "left_and_parent parents"]

    @classmethod
    def of(cls, table_fields: tuple[Any, ...], binary: Float[np.ndarray, "parents symbols symbols"]) -> Self:
        parents = len(binary)
        of_phrases = binary[:, :parents, :parents].transpose(1, 0, 2).reshape(-1, parents)
        fields = (*table_fields, np.ascontiguousarray(binary), np.ascontiguousarray(of_phrases))
        return cls(*fields)

    def _complete(self, columns: Sequence[Column], leaf: Vector) -> tuple[Any, Vector, Vector]:
        parents, last = len(self.binary), len(columns) - 1
        inside = np.zeros((last + 1, parents))
        inside[last] = leaf[:parents]
        # BLAS adds in place to the transpose, and takes its weights from `by_left` without a copy.
        sums, weights = inside.T, np.empty(parents * parents)
        by_left = weights.reshape(parents, parents).T
        for split in range(last, 0, -1):
            _, _, admitted, (phrases, after_word) = columns[split]
            right = inside[split]
            right *= admitted[:parents]
            if split == last:
                by_left[:] = self.binary[:, :parents] @ leaf
            else:
                self.of_phrases.dot(right, weights)
            scipy.linalg.blas.dgemm(1.0, by_left, phrases, 1.0, sums[:, :split], 0, 0, 1)
            if after_word is not None:
                inside[split - 1] += after_word @ leaf if split == last else after_word[:, :parents] @ right
        inside[0] *= columns[0].admitted[:parents]
        expected = self._expected_parents(columns)
        pairs = np.zeros((parents, len(leaf)))
        pairs[:, :parents] = expected.T @ inside
        pairs[:, parents:] = np.outer(expected[last], leaf[parents:])
        awaited = pairs.ravel() @ self.binary.reshape(-1, len(leaf))
        after_word = leaf[parents:] @ self.binary[:, parents:] if len(leaf) > parents else None
        return (sums, after_word), awaited, self._whole(inside, leaf)


@dataclass(frozen=True, eq=False)
class LowRankScanner(TableScanner):
    """A column's spans are their weights as the left child of each term."""

    #: None if each parent is a term of its own.
    parent: Float[np.ndarray, "parents rank"] | None
    left: Float[np.ndarray, "symbols rank"]
    right: Float[np.ndarray, "symbols rank"]

    def _complete(self, columns: Sequence[Column], leaf: Vector) -> tuple[Any, Vector, Vector]:
        parents, last = len(self.corners), len(columns) - 1
        inside, (terms, products) = np.zeros((last + 1, parents)), np.zeros((2, last + 1, self.left.shape[1]))
        as_right, from_phrases = leaf @ self.right, self.right[:parents]
        for split in range(last, 0, -1):
            before = terms[:split]
            before += np.multiply(columns[split].spans, as_right, products[:split])
            cell = terms[split - 1] if self.parent is None else self.parent.dot(terms[split - 1])
            as_right = np.multiply(cell, columns[split - 1].admitted[:parents], inside[split - 1]).dot(from_phrases)
        as_left = inside @ self.left[:parents]
        as_left[last] = leaf @ self.left
        expected = self._expected_parents(columns)
        expected_terms = expected if self.parent is None else expected @ self.parent
        awaited = self.right @ (expected_terms * as_left).sum(0)
        return as_left, awaited, self._whole(inside, leaf)


@dataclass(frozen=True, eq=False)
class SparseScanner(Scanner):
    """A column's spans are Earley's items: a matrix from the right child that is awaited to the start and parent that
    it completes, and for each of its rows the place of that start and parent in the cells."""

    words: scipy.sparse.csr_array
    #: From the bottom of each unary chain to its top.
    chains: scipy.sparse.csr_array | Float[np.ndarray, "tops bottoms"]
    corners: Series
    #: The distinct pairs of a parent and a right child, in order of parent, and their weights by left child.
    pairs: Int[np.ndarray, "2 pairs"]
    by_left: scipy.sparse.csr_array

    def leaf(self, terminal: int) -> Vector:
        weights, row = np.zeros(len(self.root)), slice(*self.words.indptr[terminal : terminal + 2])
        weights[self.words.indices[row]] = self.words.data[row]
        return weights

    def word_weights(self, expected: Vector) -> Float[np.ndarray, " vocabulary"]:
        return self.words @ expected

    def _descend(self, awaited: Vector) -> Vector:
        return self.corners.solve(awaited, as_rows=True)

    def _complete(self, columns: Sequence[Column], leaf: Vector) -> tuple[Any, Vector, Vector]:
        cells = np.zeros((len(columns), len(leaf)))
        cells[-1], flat, starts = leaf, cells.ravel(), []
        for start in range(len(columns) - 1, -1, -1):
            _, _, admitted, spans = columns[start]
            cell = cells[start]
            # Most starts of a large grammar have no span that ends here.
            if not cell.dot(admitted):
                continue
            starts.append(start)
            np.multiply(self.chains @ cell, admitted, cell)
            if start:
                matrix, places = spans
                flat[places] += matrix @ cell
        expected = np.array([columns[start].expected for start in starts])
        return *self._items(np.array(starts), cells[starts], expected), cells[0]

    def _items(
        self,
        starts: Int[np.ndarray, " spans"],
        inside: Float[np.ndarray, "spans symbols"],
        expected: Float[np.ndarray, "spans symbols"],
    ) -> tuple[Any, Vector]:
        """The rules of expected parents that these spans begin, and the weights of the right children awaited."""
        size, by_span = len(self.root), (self.by_left @ inside.T).T
        forward = by_span * expected[:, self.pairs[0]]
        span, pair = np.nonzero(forward > 0)
        targets, rights = starts[span] * size + self.pairs[0, pair], self.pairs[1, pair].astype(np.int32)
        firsts = np.flatnonzero(np.diff(targets, prepend=-1))
        rows = np.append(firsts, len(targets)).astype(np.int32)
        matrix = scipy.sparse.csr_array((by_span[span, pair], rights, rows), (len(firsts), size))
        return (matrix, targets[firsts]), np.bincount(self.pairs[1], forward.sum(0), size)
