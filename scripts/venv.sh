#!/bin/sh
# Makes a virtual environment in $1 with a Python that FATE 2.2 has wheels for.
set -eu
[ -x "$1/bin/pip" ] && exit 0

supported='import sys; sys.exit(sys.version_info[:2] not in [(3, 10), (3, 11)])'
pyenv="${PYENV_ROOT:-$HOME/.pyenv}/versions"
for python in ${PYTHON:-python3.11 python3.10 python3 python "$pyenv"/3.11*/bin/python "$pyenv"/3.10*/bin/python}; do
    if "$python" -c "$supported" 2>/dev/null; then
        "$python" -m venv "$1" && exit 0
        echo "$python cannot make a virtual environment. On Debian or Ubuntu: apt-get install python3-venv" >&2
        exit 1
    fi
done
echo "FATE 2.2 needs Python 3.10 or 3.11, and neither was found${PYTHON:+ at $PYTHON}." >&2
echo "Install Python 3.11, or name yours: make PYTHON=/path/to/python3.11" >&2
exit 1
