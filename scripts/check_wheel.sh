#!/usr/bin/env bash
# Installs the wheel, and then the repository's git URL, in a clean environment, and runs the
# commands from a folder outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"${PYTHON:-python3}" -m venv "$work/venv"
cd "$work"
PATH="$work/venv/bin:$PATH"
pip wheel --quiet --no-deps --wheel-dir dist "$root"

check() {
    hessavg-train -m optimizer=dan,adam seed=0,1 "results_dir=$1"
    hessavg-report "$1"
    hessavg-tables --plan --only probes "results_dir=$1"
    test -s "$1"/sweeps/*/eec.png
    test -s "$1/report.html"
}

pip install --quiet --no-compile --constraint "$root/constraints.txt" dist/*.whl
check from-wheel
pip install --quiet --no-deps --force-reinstall "git+file://$root"
check from-git
