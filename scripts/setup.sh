# Sourced by the other scripts: makes .venv, installs torchgram with the extras in $1, and puts it on PATH.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [ ! -x .venv/bin/pip ]; then
  for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 ""; do
    [ -n "$python" ] || { echo "torchgram needs Python 3.11 to 3.13; set PYTHON to one" >&2; exit 2; }
    "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null && break
  done
  "$python" -m venv .venv
fi

stamp=".venv/installed-${1:-base}"
if [ ! -e "$stamp" ] || [ -n "$(find pyproject.toml constraints.txt setup.py src -newer "$stamp" \
  \( -name '*.[ch]pp' -o ! -path 'src*' \))" ]; then
  echo "Installing torchgram into .venv; the first time takes a few minutes." >&2
  # Most of the dependencies' modules are never imported, so compiling them all to bytecode would waste a minute.
  .venv/bin/pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt --editable ".${1:+[$1]}"
  touch "$stamp"
fi
export PATH="$PWD/.venv/bin:$PATH"
# Without its bytecode, every process that the tests start would compile the source again.
unset PYTHONDONTWRITEBYTECODE
