"""Kim, Dyer and Rush (2019) and Yang, Zhao and Tu (2021): grammars from raw words, at a size for two cores."""

from collections.abc import Iterator

from reproduction import Row, spread, train, values

_RAW = ["trainer=gradient", "data.keep_brackets=0"]
COMPARISON = [
    ("Neural PCFG (Kim, Dyer and Rush)", "brackets", ["trainer=gradient"]),
    ("Neural PCFG (Kim, Dyer and Rush)", "none", _RAW),
    ("Compound PCFG (Kim, Dyer and Rush)", "none", [*_RAW, "model=compound_pcfg", "trainer.epochs=6"]),
    ("Low-rank PCFG (Yang, Zhao and Tu)", "none", [*_RAW, "model=lowrank_pcfg"]),
]

#: All three train for as long, so that they can be compared.
EPOCHS = 5
DATA = "11,000 training sentences, not 40,000; 3,000 words, not 10,000; networks half as wide"
#: By experiment: the name, the published mean on section 23 of the Penn Treebank, and the seeds that we run.
EXPERIMENTS = {
    "neural_pcfg": ("Neural PCFG", 50.8, 3),
    "compound_pcfg": ("Compound PCFG", 55.2, 1),
    "lowrank_pcfg": ("Low-rank PCFG of 100 nonterminals", None, 1),
}


def rows() -> Iterator[Row]:
    for experiment, (name, published, seeds) in EXPERIMENTS.items():
        runs = train(f"neural/{experiment}", f"experiment={experiment}", f"trainer.epochs={EPOCHS}", seeds=range(seeds))
        scores, first = values(runs, "test.sentence_f1"), runs[0]
        baseline = first["baselines"]["right_branching"]["sentence_f1"]
        yield Row(
            f"{name}, from raw words: sentence F1",
            str(published or "not compared: the paper has other sizes"),
            f"{spread(scores)}{'' if seeds > 1 else ' (one seed)'}; corpus F1 {spread(values(runs, 'test.f1'))}",
            f"right-branching {baseline:.1f}",
            "",  # The published figures are on other training and test sentences, so they give no verdict.
            f"{DATA}; {EPOCHS} epochs, not 10; "
            f"{first['test']['sentences']} test sentences of up to 40 words from the treebank sample",
        )
