#!/usr/bin/env bash
# Installs bigrank and its test tools in .venv, and runs the tests. Arguments go to pytest.
set -euo pipefail
extras="[test]"
source "$(dirname "$0")/setup.sh"
pytest --numprocesses auto --dist loadfile --max-worker-restart 0 "$@"
