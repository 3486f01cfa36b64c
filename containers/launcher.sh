#!/bin/sh
# Both commands of the image start here, so `run`, `exec` and `shell` all get the same environment.

# Apptainer passes on the host's variables and home, whose Python packages must not replace the pinned ones.
unset PYTHONPATH PYTHONHOME PYTHONUSERBASE
export PYTHONNOUSERSITE=1
# The host's value names a folder that is seldom mounted. --atlas-dir still overrides this one.
export BIDS_MSSEG_ATLAS_DIR=/opt/bids-msseg/atlas
export BIDS_MSSEG_BAKED_DIR=/opt/bids-msseg/programs

# /dev/shm stays writable under `docker run --read-only`.
for TMPDIR in "${TMPDIR:-/tmp}" /tmp /dev/shm; do
    [ -w "$TMPDIR" ] && break
done
export TMPDIR
# Without a home, Matplotlib would warn on every run.
[ -w "${HOME-}" ] || export MPLCONFIGDIR="${MPLCONFIGDIR:-$TMPDIR/bids-msseg-matplotlib-$(id -u)}"

exec "/opt/bids-msseg/venv/bin/${0##*/}" "$@"
