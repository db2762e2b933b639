#!/usr/bin/env bash
# Install torchgram into .venv and run the tests. Arguments go to pytest.
# The tests on real corpora are skipped unless TORCHGRAM_DATA names their folder.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev
pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal "$@"
