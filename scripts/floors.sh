#!/usr/bin/env bash
# Runs scripts/smoke.py on the lowest versions that pyproject.toml allows. Needs uv.
set -euo pipefail
cd "$(dirname "$0")/.."
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
python="${PYTHON:-python3}"

read -ra extras < <("$python" -c '
import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
print(*(f"--extra={name}" for name in project["optional-dependencies"] if name != "test"))')
"$python" -m venv --without-pip "$work/venv"
uv pip install --python "$work/venv/bin/python" --resolution lowest-direct \
    --requirements pyproject.toml "${extras[@]}"
PYTHONPATH="$PWD" NUMBA_CACHE_DIR="$work/kernels" "$work/venv/bin/python" scripts/smoke.py
