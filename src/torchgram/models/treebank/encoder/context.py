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
    """Two LSTM layers, which suit arcs over a frozen encoder."""

    def __init__(self, layers: int, size: int, hidden: int) -> None:
        super().__init__()
        self.mix = nn.Parameter(torch.zeros(layers, size))
        #: What stands before and after a sentence.
        self.edge = nn.Parameter(torch.randn(size))
        self.dropout, self.word_dropout = nn.Dropout(DROPOUT), nn.Dropout1d(_WORD_DROPOUT)
        self._add_layers(size, hidden)

    def _add_layers(self, size: int, hidden: int) -> None:
        self._add_lstms([size, 2 * hidden], hidden)

    def _add_lstms(self, sizes: list[int], hidden: int) -> None:
        # Each direction has its own LSTM, since one for packed sentences is several times slower on a CPU.
        self.rightward, self.leftward = (
            nn.ModuleList(nn.LSTM(inputs, hidden, batch_first=True) for inputs in sizes) for _ in range(2)
        )

    def _inputs(
        self, encodings: Float[Tensor, "tokens layers size"], lengths: list[int]
    ) -> Float[Tensor, "batch n+2 size"]:
        mixed = (layer_norm(encodings, encodings.shape[-1:]) * self.mix.softmax(0)).sum(1)
        words = self.dropout(self.word_dropout(mixed))
        edge = self.edge[None]
        return pad_sequence([torch.cat([edge, sentence, edge]) for sentence in words.split(lengths)], batch_first=True)

    def _lstms(self, states: Float[Tensor, "batch n+2 size"], lengths: list[int]) -> States:
        # This order reverses each sentence, and leaves its padding after it.
        ends = torch.tensor(lengths, device=states.device)[:, None] + 2
        sentence = torch.arange(len(lengths), device=states.device)[:, None]
        reverse = sentence, (ends - 1 - torch.arange(states.shape[1], device=states.device)) % states.shape[1]
        for rightward, leftward in zip(self.rightward, self.leftward, strict=True):
            states = self.dropout(torch.cat([rightward(states)[0], leftward(states[reverse])[0][reverse]], -1))
        return states

    def forward(self, encodings: Float[Tensor, "tokens layers size"], lengths: list[int]) -> States:
        """The states of each sentence's start, of its words and of its end."""
        return self._lstms(self._inputs(encodings, lengths), lengths)


class ShortcutContext(Context):
    """One LSTM layer with a shortcut past it. It learns in fewer epochs, and suits phrases and tuned encoders."""

    mean: Float[Tensor, "layers size"]
    deviation: Float[Tensor, "layers size"]

    def _add_layers(self, size: int, hidden: int) -> None:
        self.register_buffer("mean", torch.zeros(self.mix.shape))
        self.register_buffer("deviation", torch.ones(self.mix.shape))
        self.projection = nn.Linear(size, 2 * hidden)
        self._add_lstms([2 * hidden], hidden)

    def standardize_by(self, sample: Float[Tensor, "tokens layers size"]) -> None:
        """Most of an encoder's vector is the same for every word, and dropout would turn that part into noise."""
        self.mean = sample.mean(0)
        variance = (sample - self.mean).square().mean(0)
        self.deviation = (variance + _VARIANCE_FLOOR * sample.square().mean()).sqrt()

    def forward(self, encodings: Float[Tensor, "tokens layers size"], lengths: list[int]) -> States:
        inputs = self.projection(self._inputs((encodings - self.mean) / self.deviation, lengths))
        return _SHORTCUT * inputs + self._lstms(inputs, lengths)
