#!/usr/bin/env bash
# Installs Gmsh for the given Python. Its wheel links to graphics libraries even without a window.
set -euo pipefail
python=$1

"$python" -m pip install --quiet --disable-pip-version-check --ignore-installed 'gmsh>=4.11,<5'
if ! "$python" -c 'import gmsh' 2>/dev/null; then
    "$(dirname "$0")/install-packages.sh" libgl1 libglu1-mesa libgomp1 libfontconfig1 \
        libxcursor1 libxfixes3 libxft2 libxinerama1 libxrender1
    "$python" -c 'import gmsh'
fi
