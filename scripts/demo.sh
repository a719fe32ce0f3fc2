#!/usr/bin/env bash
# Installs bigrank in .venv, and runs the demo.
set -euo pipefail
extras=""
source "$(dirname "$0")/setup.sh"
bigrank demo
