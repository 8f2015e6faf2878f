#!/bin/sh
# Installs our wheel in $1, beside the Python 3.10 and torch 2.3.1 of a real FATE site, and runs each main feature.
set -eu
command -v micromamba >/dev/null || { echo "This needs micromamba: see https://mamba.readthedocs.io" >&2; exit 1; }
root=$PWD
python=$root/$1/bin/python
# PyPI's torch 2.3.1 is a CUDA build of several GB.
[ -x "$python" ] || micromamba create --yes --quiet --prefix "$root/$1" -c conda-forge \
    python=3.10 'pytorch=2.3.1=cpu*' 'numpy<2' pip

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/source"
cp -r federatedml pyproject.toml setup.py README.md LICENSE "$scratch/source"
cp -r tests "$scratch"
grep -v '^torch==' constraints.txt | grep -v -e '^numpy==' -e '^sympy==' -e '^mpmath==' >"$scratch/constraints.txt"
echo 'torch==2.3.1.*' >>"$scratch/constraints.txt"
cd "$scratch"
find source -name '*.so' -delete
"$python" -m pip wheel --quiet --no-deps ./source
wheel=$(echo fate_flashe-*.whl)
"$python" -m pip uninstall --quiet --yes fate-flashe 2>/dev/null
"$python" -m pip install --quiet --constraint constraints.txt "${wheel}[paillier,fv,ckks,privacy]" peft pytest hypothesis
"$python" -m pytest -q -p no:cacheprovider tests/sites/on_fates_pins.py
