# Sourced by demo.sh and test.sh: makes .venv, and installs the checkout there with "$extras".
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv="${BIGRANK_VENV:-.venv}"
[ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --editable ".$extras"
export PATH="$(cd "$venv" && pwd)/bin:$PATH"
