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


def measure(name: str) -> list[str]:
    lines = []
    for row in import_module(f"benchmarks.{name}").rows():
        verdict = {True: "yes", False: "**no**", None: ""}[row.met]
        lines.append(
            f"| {row.workload} | {row.measured} | {row.target} | {verdict} | {benchmarks.peak_megabytes():.0f} |"
        )
    return lines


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
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    print(f"{machine()}\n\n| Workload | Measured | Target | Met | Peak MB |\n|---|---|---|---|--:|", flush=True)
    for name in names:
        print(f"running {name}", file=sys.stderr)
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print("\n".join(process.submit(measure, name).result()), flush=True)


if __name__ == "__main__":
    main()
