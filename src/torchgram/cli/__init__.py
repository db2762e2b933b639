"""The `torchgram` command. Each subcommand is a module here, imported only when it is used."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from torchgram.cli.console import configure_output, describe_error
from torchgram.cli.progress import showing_progress
from torchgram.errors import TorchgramError, suggestion
from torchgram.version import __version__

_HELP = """\
torchgram learns grammars from corpora.

usage: torchgram COMMAND [ARGUMENT ...]

  train     [KEY=VALUE ...]    learn a model; with no argument, a short demo
  parse     MODEL [FILE]       print one tree for each sentence
  score     MODEL [FILE]       print each sentence's natural-log probability
  surprisal MODEL [FILE]       print surprisal by token, word or row
  eval      GOLD PREDICTED     score parses against gold trees
  sample    MODEL              generate sentences
  export    MODEL              print the grammar or rule list
  convert   [FILE]             print a corpus as it was read, in any format
  report    FOLDER             summarise a run or a sweep

MODEL is a run's folder, a model file or a written grammar.
FILE is trees, word/TAG text, CoNLL columns, tokens, CSV, JSON or, with
--input-format text, prose; standard input by default.

  torchgram train data.train=train.mrg data.test=test.mrg out=run
  torchgram parse run new.txt

`torchgram COMMAND --help` says more.
"""
COMMANDS = ("train", "parse", "score", "surprisal", "eval", "sample", "export", "convert", "report")


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return the exit status."""
    configure_output()
    command = arguments[0] if arguments else "--help"
    try:
        if command in ("-h", "--help", "help"):
            print(_HELP, end="")
        elif command == "--version":
            print(f"torchgram {__version__}")
        elif command in ("-sc", "--shell-completion"):
            import_module(f"{__name__}.train").main(list(arguments))
        elif command in COMMANDS:
            with showing_progress(command):
                import_module(f"{__name__}.{command}").main(list(arguments[1:]))
        else:
            advice = f"{suggestion(command, COMMANDS)}; the commands are {', '.join(COMMANDS)}"
            raise TorchgramError(f"there is no command {command!r}{advice}")
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (TorchgramError, OSError) as error:
        print(f"torchgram: error: {describe_error(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interruption:
        print(f"torchgram: {getattr(interruption, 'message', 'interrupted')}", file=sys.stderr)
        return getattr(interruption, "status", 130)
    return 0


def main() -> NoReturn:
    # Imports and corpora make many lasting objects, which the collector would scan again and again.
    gc.set_threshold(20_000)
    # torch's threads wait for work by spinning, for milliseconds unless told otherwise. That takes cores from the
    # kernel's threads, and makes runs that share a machine many times slower. It must be set before torch is imported.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "2000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")
    status = run(sys.argv[1:])
    # Python would otherwise spend half a second at exit on collecting torch's own objects.
    gc.freeze()
    sys.exit(status)
