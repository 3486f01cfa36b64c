#!/bin/bash
# Build a recipe from the last commit, then run both levels in it: as a user without a name or a home, offline,
# with the dataset and the root file system read-only. Needs root, buildah and git, but no container engine.
#   check.sh Dockerfile|Singularity.def BIDS_DIR OUTPUT_DIR [OPTION...]     options go to the participant level
# The base is $BASE_IMAGE or, where that is unset, a Debian made with debootstrap, so that nothing is pulled.
set -euo pipefail
if [[ $# -lt 3 || ! $1 =~ ^(Dockerfile|Singularity\.def)$ ]]; then
    sed -n '2,5s/^# //p' "$0" >&2
    exit 2
fi
recipe=$1 dataset=$(realpath -e "$2") output=$(realpath -m "$3")
shift 3
# Never an existing folder: it changes owner, and old results would be taken for new ones.
mkdir "$output"
chown 1234:1234 "$output"

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
mkdir "$work/source" "$work/empty" "$work/host"
git -C "$(dirname "$0")/.." archive HEAD | tar -x -C "$work/source"

export BUILDAH_ISOLATION=chroot
buildah=(buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs)
# Where packages come through a proxy, the build needs the certificates that the host trusts.
printf '[global]\ncert = /run/host.crt\n' > "$work/pip.conf"
certificates=(--volume "${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}:/run/host.crt:ro"
    --volume "$work/pip.conf:/etc/pip.conf:ro")

bootstrap_base() {
    debootstrap --variant=minbase trixie "$work/debian"
    rm -rf "$work"/debian/var/cache/apt/archives/*.deb "$work"/debian/var/lib/apt/lists/*
    "${buildah[@]}" from --name debian scratch
    "${buildah[@]}" add debian "$work/debian" /
    "${buildah[@]}" commit --rm debian "$BASE_IMAGE"
}

build_dockerfile() {
    "${buildah[@]}" bud "${certificates[@]}" --build-arg "BASE_IMAGE=$BASE_IMAGE" \
        --build-arg "PROGRAMS=${PROGRAMS:-baked}" --tag bids-msseg "$work/source"
    "${buildah[@]}" from --name app localhost/bids-msseg
    read -ra entry < <("${buildah[@]}" inspect --format '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}' app; echo)
}

section() {
    awk -v name="%$1" '/^%/ { inside = ($1 == name); next } inside && NF' "$work/source/Singularity.def"
}

# What Apptainer would do with the definition's sections.
build_definition() {
    "${buildah[@]}" from --name app "$BASE_IMAGE"
    section files | while read -r from to; do "${buildah[@]}" copy app "$work/source/$from" "$to"; done
    "${buildah[@]}" run "${certificates[@]}" app -- sh -c "$(section post | sed "s/{{ VARIANT }}/cpu/; s/{{ PROGRAMS }}/${PROGRAMS:-baked}/")"
    confined sh -c "$(section test)"
    entry=(sh -c "$(section runscript)" runscript)
}

confined() {
    unshare --net "${buildah[@]}" run --user 1234:1234 --env HOME=/nonexistent \
        --env PYTHONPATH=/host --env PYTHONUSERBASE=/host --volume "$work/host:/host:ro" \
        --volume "$work/empty:/tmp:ro" --volume "$work/empty:/var/tmp:ro" --volume "$work/empty:/run/lock:ro" \
        --volume "$dataset:/bids:ro" --volume "$output:/out" app -- "$@"
}

if [[ -z ${BASE_IMAGE-} ]]; then
    BASE_IMAGE=localhost/debian-base
    bootstrap_base
fi
if [[ $recipe == Dockerfile ]]; then build_dockerfile; else build_definition; fi

# Stands for a package of the host's that would shadow the image's own.
echo 'raise SystemExit("The PYTHONPATH of the host was used.")' > "$work/host/numpy.py"
writable=$(confined find / -xdev -type d ! -readable -prune -o -type d -writable ! -path /out ! -path /dev -print)
[[ -z $writable ]] || { echo "The check left folders writable: $writable" >&2; exit 1; }

TIMEFORMAT='The first run took %1R s.'
time confined "${entry[@]}" /bids /out participant "$@"
TIMEFORMAT='The same work in a second container took %1R s.'
time confined "${entry[@]}" /bids /out participant --overwrite "$@"
confined "${entry[@]}" /bids /out group
ls "$output"/sub-*.html "$output/group/report.html"
cut -f 1-6 "$output/group/volumes.tsv"
echo "$recipe passed. Its file system takes $(du -s --apparent-size -BMB "$("${buildah[@]}" mount app)" | cut -f 1)."
