"""The network between the encoder and the scorers: a learned mix of the encoder's layers, and a BiLSTM over it."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import layer_norm
from torch.nn.utils.rnn import pad_sequence

DROPOUT = 0.3
#: The share of the words that training hides, so that the network also learns from their neighbours.
_WORD_DROPOUT = 0.1
#: The weight of each word's own vector beside the LSTM's states.
_SHORTCUT = 0.3
#: A dimension's variance is taken to be greater by this share of the encodings' mean square, so that none is 0.
_VARIANCE_FLOOR = 0.001

States = Float[Tensor, "batch n+2 size"]


def hidden_layer(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, outputs), nn.LeakyReLU(0.1), nn.Dropout(DROPOUT))


class Context(nn.Module):
    """One LSTM layer with a shortcut past it, which learns from fewer trees and in fewer epochs than two layers."""

    mean: Float[Tensor, "layers size"]
    deviation: Float[Tensor, "layers size"]

    def __init__(self, layers: int, size: int, hidden: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(layers, size))
        self.register_buffer("deviation", torch.ones(layers, size))
        self.mix = nn.Parameter(torch.zeros(layers, size))
        #: What stands before and after a sentence.
        self.edge = nn.Parameter(torch.randn(size))
        self.dropout, self.word_dropout = nn.Dropout(DROPOUT), nn.Dropout1d(_WORD_DROPOUT)
        self.projection = nn.Linear(size, 2 * hidden)
        # Each direction has its own LSTM, since one for packed sentences is several times slower on a CPU.
        self.rightward, self.leftward = (nn.LSTM(2 * hidden, hidden, batch_first=True) for _ in range(2))

    def standardize_by(self, sample: Float[Tensor, "tokens layers size"]) -> None:
        """Most of an encoder's vector is the same for every word, and dropout would turn that part into noise."""
        self.mean = sample.mean(0)
        variance = (sample - self.mean).square().mean(0)
        self.deviation = (variance + _VARIANCE_FLOOR * sample.square().mean()).sqrt()

    def _inputs(self, encodings: Float[Tensor, "tokens layers size"], lengths: list[int]) -> States:
        standardized = (encodings - self.mean) / self.deviation
        mixed = (layer_norm(standardized, encodings.shape[-1:]) * self.mix.softmax(0)).sum(1)
        words, edge = self.dropout(self.word_dropout(mixed)), self.edge[None]
        framed = [torch.cat([edge, sentence, edge]) for sentence in words.split(lengths)]
        return self.projection(pad_sequence(framed, batch_first=True))

    def forward(self, encodings: Float[Tensor, "tokens layers size"], lengths: list[int]) -> States:
        """The states of each sentence's start, of its words and of its end."""
        inputs = self._inputs(encodings, lengths)
        # This order reverses each sentence, and leaves its padding after it.
        ends = torch.tensor(lengths, device=inputs.device)[:, None] + 2
        sentence = torch.arange(len(lengths), device=inputs.device)[:, None]
        reverse = sentence, (ends - 1 - torch.arange(inputs.shape[1], device=inputs.device)) % inputs.shape[1]
        states = torch.cat([self.rightward(inputs)[0], self.leftward(inputs[reverse])[0][reverse]], -1)
        return _SHORTCUT * inputs + self.dropout(states)
