#!/usr/bin/env bash
# Install torchgram into .venv, learn a grammar of palindromes from generated data, and use it.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

out="outputs/demo_$(date +%Y-%m-%d_%H-%M-%S)"
torchgram train "out=$out"
printf '\nThe grammar that it learned:\n\n'
cat "$out/grammar.txt"
printf '\nSentences that it generates:\n\n'
torchgram sample "$out" -n 5
printf '\nOpen %s/report.html for more. To use torchgram yourself: source .venv/bin/activate\n' "$out"
