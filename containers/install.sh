#!/bin/sh
# Everything that Dockerfile and Singularity.def install, on Debian or Ubuntu with Python 3.11 or later.
#   install.sh python             the interpreter
#   install.sh app cpu|cuda12     bids-msseg, its pinned dependencies and the atlas, all under /opt/bids-msseg
#   install.sh commands           links to that on the PATH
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
        cpu) package=$tree ;;
        cuda12) package="${tree}[cuda]" ;;
        *) echo "VARIANT is '$1'. Choose cpu or cuda12." >&2; exit 2 ;;
    esac
    export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
    python3 -m venv "$prefix/venv"
    "$prefix/venv/bin/pip" install --constraint "$tree/constraints.txt" \
        --constraint "$tree/containers/constraints-cuda12.txt" "$package"
    "$prefix/venv/bin/bids-msseg-tools" atlas "$prefix/atlas"
    install -m 755 "$tree/containers/launcher.sh" "$prefix/launcher.sh"
    chmod -R a+rX,go-w "$prefix"
}

install_commands() {
    ln -s "$prefix/launcher.sh" /usr/local/bin/bids-msseg
    ln -s "$prefix/launcher.sh" /usr/local/bin/bids-msseg-tools
}

case "${1-}" in
    python) install_python ;;
    app) install_app "${2-}" ;;
    commands) install_commands ;;
    *) echo "Usage: $0 python | app cpu|cuda12 | commands" >&2; exit 2 ;;
esac
