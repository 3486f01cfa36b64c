#!/bin/sh
# Everything that Dockerfile and Singularity.def install, on Debian or Ubuntu with Python 3.11 or later.
#   install.sh python                   the interpreter
#   install.sh app cpu|cuda12|cuda13    bids-msseg, its pinned dependencies and the atlas, all under /opt/bids-msseg
#   install.sh programs baked|none      compiled functions for the kind of processor that builds the image
#   install.sh commands                 links to that on the PATH
set -eu
# Any user id must be able to read the result.
umask 022
prefix=/opt/bids-msseg
tree=$(cd "$(dirname "$0")/.." && pwd)

install_python() {
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends ca-certificates python3 python3-venv
    apt-get clean
    rm -rf /var/lib/apt/lists/*
}

install_app() {
    case "$1" in
        cpu) set -- "$tree" ;;
        cuda12 | cuda13) set -- --constraint "$tree/containers/constraints-$1.txt" "${tree}[$1]" ;;
        *) echo "VARIANT is '$1'. Choose cpu, cuda12 or cuda13." >&2; exit 2 ;;
    esac
    export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
    python3 -m venv "$prefix/venv"
    "$prefix/venv/bin/pip" install --constraint "$tree/constraints.txt" "$@"
    "$prefix/venv/bin/bids-msseg-tools" atlas "$prefix/atlas"
    install -m 755 "$tree/containers/launcher.sh" "$prefix/launcher.sh"
    chmod -R a+rX,go-w "$prefix"
}

install_programs() {
    mkdir "$prefix/programs"
    case "$1" in
        baked)
            BIDS_MSSEG_ATLAS_DIR=$prefix/atlas \
                "$prefix/venv/bin/python" "$tree/containers/bake_executables.py" "$prefix/programs" ;;
        none) ;;
        *) echo "PROGRAMS is '$1'. Choose baked or none." >&2; exit 2 ;;
    esac
    chmod -R a+rX,go-w "$prefix/programs"
}

install_commands() {
    ln -s "$prefix/launcher.sh" /usr/local/bin/bids-msseg
    ln -s "$prefix/launcher.sh" /usr/local/bin/bids-msseg-tools
}

case "${1-}" in
    python) install_python ;;
    app) install_app "${2-}" ;;
    programs) install_programs "${2-}" ;;
    commands) install_commands ;;
    *) echo "Usage: $0 python | app cpu|cuda12|cuda13 | programs baked|none | commands" >&2; exit 2 ;;
esac
