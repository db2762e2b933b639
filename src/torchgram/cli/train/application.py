"""Carrying out a command: showing its config, or handing its run or sweep to Hydra."""

import secrets
from contextlib import nullcontext
from functools import partial

from hydra._internal.utils import get_args_parser
from hydra.errors import HydraException
from hydra.main import _get_rerun_conf
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchgram.cli.train.cautions import review
from torchgram.cli.train.command import Command
from torchgram.cli.train.composer import Composer, combinations, open_composer
from torchgram.cli.train.destination import choose_destination
from torchgram.cli.train.job import Refusal, run_job
from torchgram.cli.train.mistakes import explain
from torchgram.errors import TorchgramError
from torchgram.files import expand_home
from torchgram.runs.folder import HISTORY, SWEEP
from torchgram.runs.interruption import Interrupted
from torchgram.runs.ranks import leaving_together


def _show(composer: Composer, command: Command, config: DictConfig) -> None:
    """Hydra's --cfg and --info, which it does not offer for a sweep. Here each job gets its own YAML document."""
    flags, overrides = command.flags, command.for_hydra()
    for number, job in enumerate(combinations(composer.swept(overrides, config)) if flags.multirun else [overrides]):
        if flags.multirun:
            print(f"---\n# job {number}: {' '.join(job)}")
        if flags.cfg:
            composer.hydra.show_cfg(composer.config_name, job, flags.cfg, flags.package, flags.resolve)
        else:
            composer.hydra.show_info(flags.info, composer.config_name, job)


def _launch(composer: Composer, command: Command, config: DictConfig) -> None:
    sweep, choices = command.flags.multirun, config.hydra.runtime.choices
    review(composer, command, config)
    destination = choose_destination(command, config)
    settings = destination.settings(sweep) | {"hydra.mode": "MULTIRUN" if sweep else "RUN"}
    if choices["hydra/job_logging"] == "default" and "hydra/job_logging" not in command.settings:
        # A config that does not build on ours would have Hydra leave an empty log in the working directory.
        settings |= {"hydra/job_logging": "none", "hydra/hydra_logging": "none"}
    start = composer.hydra.multirun if sweep else composer.hydra.run
    advice = f"continue with\n  {command.resuming(destination.template if sweep else destination.folder)}"
    try:
        with leaving_together() if sweep else nullcontext():
            job = partial(run_job, secrets.token_hex(8))
            start(composer.config_name, job, command.with_settings(settings).for_hydra())
    except KeyboardInterrupt as interruption:
        if not (expand_home(destination.folder) / (SWEEP if sweep else HISTORY)).exists():
            raise
        message, status = getattr(interruption, "message", "interrupted"), getattr(interruption, "status", 130)
        if sweep and config.hydra.launcher._target_.endswith(".SlurmLauncher"):
            message += ", but Slurm still has the jobs; once they have ended or you have cancelled them"
            raise Interrupted(f"{message}, {advice}", status) from None
        raise Interrupted(f"{message}; {advice}", status) from None
    except RuntimeError as error:
        if not type(error).__module__.startswith("submitit"):
            raise
        # The rest of submitit's message is a copy of the job's log.
        cause = " ".join(str(error).partition("Error stream produced")[0].split())
        raise TorchgramError(f"{cause} The jobs' logs are in {destination.folder}/.submitit; {advice}") from None


def execute(command: Command) -> None:
    command = command.completed()
    flags = command.flags
    with open_composer(command) as composer:
        try:
            if flags.hydra_help:
                composer.hydra.hydra_help(composer.config_name, get_args_parser(), flags)
            elif flags.experimental_rerun:
                run_job(secrets.token_hex(8), _get_rerun_conf(flags.experimental_rerun, []))
            else:
                config = composer.compose(command.for_hydra())
                if config.hydra.mode == RunMode.MULTIRUN:
                    command = command.with_flags(multirun=True)
                (_show if flags.cfg or flags.info else _launch)(composer, command, config)
        except Refusal as refusal:
            raise TorchgramError(str(refusal)) from None
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            raise TorchgramError(explain(error, composer, command.for_hydra())) from None
