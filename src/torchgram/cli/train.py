"""`torchgram train`: the Hydra application."""

import math
import os
import re
import sys
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from torchgram.cli.console import configure_output, describe_error
from torchgram.errors import TorchgramError
from torchgram.files import expand_home

if TYPE_CHECKING:
    from omegaconf import DictConfig

_HELP = """\
usage: torchgram train [-m] [KEY=VALUE ...]

Learn a model, score it, and write a run's folder. With no argument, learn palindromes as a demo.

  torchgram train data.train=train.mrg data.test=test.mrg data.max_length=15 out=run
  torchgram train -m data=wsj_sample data.max_length=15 data.keep_brackets=0,1 seed=0,1,2

  data.train, data.dev, data.test    a file, folder, glob, named dataset or [list,of,them]
  data.max_length, data.limit        drop longer sentences; train on the first n
  data.tokens=tags|words             the terminals (default: tags where there are any)
  data.keep_brackets=0..1            the share of brackets to learn from; 0 is raw text
  model.nonterminals, model.init     the grammar's size; a model or grammar to start from
  trainer.iterations, trainer.restarts, trainer.tolerance
  seed, device, out, resume=true

{groups}

  -m           a sweep: one run for each combination of comma-separated values
  --cfg job    print every key and its value, and do not train
"""
_QUOTING = """quote a value with unusual characters twice, once for the shell and once for Hydra: 'key="a (b).txt"'"""


class _Refusal(BaseException):
    """Carries a single run's error past Hydra, which adds a line of its own to any `Exception`."""


def _help() -> str:
    import textwrap

    lines = []
    for group in ("trainer", "model", "data", "experiment"):
        names = sorted(file.name.removesuffix(".yaml") for file in (files("torchgram.configs") / group).iterdir())
        lines.append(
            textwrap.fill(", ".join(names), 100, initial_indent=f"  {group}=".ljust(15), subsequent_indent=" " * 15)
        )
    return _HELP.format(groups="\n".join(lines))


def _job(config: "DictConfig") -> float:
    """One run. Returns its objective, lower being better, for Hydra's optimising sweepers."""
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    from torchgram.cli.progress import closing_table, progress_display
    from torchgram.runs.config import read_config
    from torchgram.runs.run import train

    configure_output()  # A launcher may run this in a new process.
    hydra = HydraConfig.get()
    sweep = hydra.mode == RunMode.MULTIRUN
    hydra_files = {"config.yaml": OmegaConf.to_yaml(config), "overrides.yaml": OmegaConf.to_yaml(hydra.overrides.task)}
    prefix = f"job {hydra.job.num}: " if sweep else ""
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True)
        out = expand_home(hydra.runtime.output_dir if sweep else str(settings["out"]))
        checked = read_config(settings | {"out": str(out)})
        with progress_display(sys.stderr.isatty() and not sweep and "RANK" not in os.environ, prefix) as observer:
            metrics = train(checked, hydra_files, observer)
    except (TorchgramError, OSError, OmegaConfBaseException) as error:
        cause = _explain(error) if isinstance(error, OmegaConfBaseException) else describe_error(error)
        if not sweep:
            raise _Refusal(cause) from None
        # Hydra lets the other jobs run, but reports only the first failure, at the end.
        print(f"{prefix}failed: {cause}", file=sys.stderr)
        raise TorchgramError(f"job {hydra.job.num} failed: {cause}") from None
    if metrics:
        print((f"\n{prefix}{hydra.job.override_dirname}" if sweep else "") + closing_table(metrics, out), flush=True)
    return math.inf if not metrics or metrics["objective"] is None else metrics["objective"]


def _explain(error: Exception) -> str:
    """Hydra's message, without the parts that are about Hydra."""
    from hydra.errors import OverrideParseException

    message = str(error)
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}: a setting is KEY=VALUE; {_QUOTING}"
    if unknown := re.match(r"Could not override '(.*?)'\.\s+To append", message):
        if unknown[1].count(".") > 1:
            return f"{unknown[1]} is not in the config; to add an entry to a mapping, write +{unknown[1]}=..."
        return f"{unknown[1]} is not a setting of every chosen trainer and model; `--cfg job` lists the settings"
    if launcher := re.search(r"Could not find 'hydra/launcher/(joblib|submitit)", message):
        return f"that launcher is not installed: pip install hydra-{launcher[1]}-launcher"
    message = re.split(r"Config search path|\n\s*full_key", message)[0]
    return " ".join((message + (f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else "")).split())


def main(arguments: list[str]) -> None:
    if "-h" in arguments or "--help" in arguments:
        print(_help(), end="")
        return

    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from torchgram.cli.overrides import prepare

    # Without this, Hydra prints errors in its own way and exits with status 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    command_line, sys.argv = sys.argv, ["torchgram train", *prepare(arguments)]
    try:
        hydra.main("pkg://torchgram.configs", "config", version_base="1.3")(_job)()
    except _Refusal as refusal:
        raise TorchgramError(str(refusal)) from None
    except (HydraException, OmegaConfBaseException) as error:
        raise TorchgramError(_explain(error)) from None
    finally:
        sys.argv = command_line
