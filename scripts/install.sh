#!/usr/bin/env bash
# Usage: install.sh <venv> <arguments of pip install>
# Makes the environment if need be, and installs with uv, or with pip where uv cannot be had or
# fails. UV=0 goes straight to pip.
set -euo pipefail
venv=$1
shift
python=$venv/bin/python
[ -x "$python" ] || "${PYTHON:-python3}" -m venv "$venv"

with_uv() {
    local uv index
    uv=$(PATH="$PATH:$venv/bin" command -v uv) || {
        "$python" -m pip install --quiet uv 2>/dev/null && uv=$venv/bin/uv
    } || return 1
    # uv does not read pip's settings, so it is told of a mirror, and to trust what the system does.
    index=${PIP_INDEX_URL:-$("$python" -m pip config get global.index-url 2>/dev/null || true)}
    UV_SYSTEM_CERTS=true "$uv" pip install --quiet --python "$python" ${index:+--default-index "$index"} "$@"
}

if [ "${UV:-1}" = 0 ] || ! with_uv "$@"; then
    "$python" -m pip install --quiet "$@"
fi
