#!/bin/bash
# Build a recipe from the last commit, then run both levels in it: as a user without a home, offline, with the dataset
# and the root file system read-only. Last, open its review page.
# Needs root, git and curl, and either buildah, or apptainer and fakeroot.
#   check.sh Dockerfile|Singularity.def BIDS_DIR OUTPUT_DIR [OPTION...]     options go to the participant level
# The base is $BASE_IMAGE or, where that is unset, a Debian made with debootstrap, so that nothing is pulled.
set -euo pipefail
if [[ $# -lt 3 || ! $1 =~ ^(Dockerfile|Singularity\.def)$ ]]; then
    sed -n '2,6s/^# //p' "$0" >&2
    exit 2
fi
recipe=$1 dataset=$(realpath -e "$2") output=$(realpath -m "$3")
shift 3
# Docker takes a user without a name, and Apptainer only one that the host knows.
if [[ $recipe == Dockerfile ]]; then user=1234; else user=$(id -u nobody); fi
# Never an existing folder: it changes owner, and old results would be taken for new ones.
mkdir "$output"
chown "$user:$user" "$output"

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
mkdir "$work/source" "$work/empty" "$work/host"
git -C "$(dirname "$0")/.." archive HEAD | tar -x -C "$work/source"

# Where packages come through a proxy, the build needs the certificates that the host trusts.
printf '[global]\ncert = /run/host.crt\n' > "$work/pip.conf"
certificates=("${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}:/run/host.crt:ro" "$work/pip.conf:/etc/pip.conf:ro")
arguments=(--build-arg "PROGRAMS=${PROGRAMS:-baked}" --build-arg "BASE_IMAGE=${BASE_IMAGE:-localhost/debian-base}")
mounts=("$work/host:/host:ro" "$work/empty:/tmp:ro" "$work/empty:/var/tmp:ro" "$work/empty:/run/lock:ro"
    "$dataset:/bids:ro" "$output:/out")
# Stands for a package of the host's that would shadow the image's own.
echo 'raise SystemExit("The PYTHONPATH of the host was used.")' > "$work/host/numpy.py"
variables=(HOME=/nonexistent PYTHONPATH=/host PYTHONUSERBASE=/host)

if [[ -z ${BASE_IMAGE-} ]]; then
    debootstrap --variant=minbase trixie "$work/debian"
    rm -rf "$work"/debian/var/cache/apt/archives/*.deb "$work"/debian/var/lib/apt/lists/*
fi

if [[ $recipe == Dockerfile ]]; then
    export BUILDAH_ISOLATION=chroot
    buildah=(buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs)
    if [[ -d $work/debian ]]; then
        "${buildah[@]}" from --name debian scratch
        "${buildah[@]}" add debian "$work/debian" /
        "${buildah[@]}" commit --rm debian localhost/debian-base
    fi
    "${buildah[@]}" bud "${certificates[@]/#/--volume=}" "${arguments[@]}" --tag bids-msseg "$work/source"
    "${buildah[@]}" from --name app localhost/bids-msseg
    read -ra entry < <("${buildah[@]}" inspect --format '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}' app; echo)
    image=$("${buildah[@]}" mount app)
    on_host_network=("${buildah[@]}" run --user "$user:$user" "${variables[@]/#/--env=}" "${mounts[@]/#/--volume=}" app --)
    inside=(unshare --net "${on_host_network[@]}")
    app=("${inside[@]}" "${entry[@]}")
else
    image=$work/bids-msseg.sif
    if [[ -d $work/debian ]]; then
        # A bind needs its target during a build, and only root could copy devices.
        touch "$work/debian/run/host.crt" "$work/debian/etc/pip.conf"
        find "$work/debian/dev" -mindepth 1 -delete
        sed -i 's/^Bootstrap: docker$/Bootstrap: localimage/' "$work/source/Singularity.def"
        arguments[-1]=BASE_IMAGE=$work/debian
    fi
    # Without privileges throughout, as on a cluster.
    chown -R "$user:$user" "$work"
    as_user=(setpriv --reuid "$user" --regid "$user" --clear-groups env -i -C "$work/source" "PATH=$PATH")
    "${as_user[@]}" "HOME=$work" apptainer build "${certificates[@]/#/--bind=}" "${arguments[@]}" "$image" Singularity.def
    # Not every host lets a user mount an image.
    "${as_user[@]}" "HOME=$work" apptainer build --sandbox "$work/unpacked" "$image"
    apptainer=("${as_user[@]}" "${variables[@]}" apptainer)
    options=(--no-home --no-mount "tmp,cwd" "${mounts[@]/#/--bind=}" "$work/unpacked")
    on_host_network=("${apptainer[@]}" exec "${options[@]}")
    inside=(unshare --net "${on_host_network[@]}")
    app=(unshare --net "${apptainer[@]}" run "${options[@]}")
fi

writable=$("${inside[@]}" find / -xdev -type d ! -readable -prune -o -type d -writable ! -path /out ! -path /dev -print)
[[ -z $writable ]] || { echo "The check left folders writable: $writable" >&2; exit 1; }

TIMEFORMAT='The first run took %1R s.'
time "${app[@]}" /bids /out participant "$@"
echo "For each scan, the compiled functions that the image lacked:"
grep -rho --include '*_dseg.json' '"CompilationCacheMisses": [0-9]*' "$output"
"${inside[@]}" test -s /opt/bids-msseg/atlas/NOTICES.txt
TIMEFORMAT='The same work in a second container took %1R s.'
time "${app[@]}" /bids /out participant --overwrite "$@"
"${app[@]}" /bids /out group
ls "$output"/sub-*.html "$output/group/report.html"
cut -f 1-6 "$output/group/volumes.tsv"

# The server ends by itself, since not every engine passes a signal on.
"${on_host_network[@]}" timeout 15 bids-msseg-tools review /out --port 0 > "$work/review.txt" 2>&1 &
touch "$work/review.txt"
until address=$(grep -o 'http://127.0.0.1[^ ]*' "$work/review.txt"); do
    kill -0 $! || { cat "$work/review.txt" >&2; exit 1; }
    sleep 0.5
done
for page in "$address" "${address/\?/api/scans?}"; do
    curl --fail --silent --show-error --noproxy '*' --output /dev/null "$page"
done
echo "The review page and its list of scans open from the host."
wait $! || true
echo "$recipe passed. It takes $(du -s --apparent-size -BMB "$image" | cut -f 1)."
