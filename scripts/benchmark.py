"""Run the benchmarks and print one Markdown table. Leave the machine otherwise idle.

The WSJ workloads use NLTK's corpora, which are downloaded unless NLTK_DATA holds them.
"""

import argparse
import os
import pkgutil
import platform
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import benchmarks

from torchgram import TorchgramError


def measure(name: str, *arguments: str) -> list[str]:
    rows = import_module(f"benchmarks.{name}").rows(*arguments)
    return [f"| {row.workload} | {row.measured} |" for row in rows]


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "torch-struct", "numpy", "scipy", "nltk"))
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}."


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument("--device", help="in place of those, compare this device with the CPU, as in --device cuda")
    options = parser.parse_args()
    if options.device and options.names:
        parser.error("--device takes no NAME")
    names, arguments = (["devices"], [options.device]) if options.device else (options.names or known, [])
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    print(f"{machine()}\n\n| Workload | Measured |\n|---|---|", flush=True)
    for name in names:
        print(f"running {name}", file=sys.stderr)
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            try:
                lines = process.submit(measure, name, *arguments).result()
            except TorchgramError as error:
                parser.error(str(error))
        print("\n".join(lines), flush=True)


if __name__ == "__main__":
    main()
