#!/bin/sh
# Build docker/Dockerfile and run the image, with no container engine and no image registry.
# debootstrap makes the Debian 13 base, and buildah builds and runs in a chroot. Needs root.
#
#     docker/build-without-engine.sh [OUTPUT [COMMAND...]]
#
# OUTPUT is the folder mounted at /output. COMMAND replaces the image's own, the demo.
# CA_BUNDLE names a CA bundle for pip (default: PIP_CERT), MIRROR a Debian mirror, and
# ARCHIVE a file to keep the image in, for `docker load`.
set -eu

for tool in debootstrap buildah python3; do
    if ! command -v $tool >/dev/null; then
        echo "$tool was not found. On Debian: apt install debootstrap buildah python3" >&2
        exit 1
    fi
done
if [ "$(id -u)" != 0 ]; then
    echo "debootstrap needs root: run this with sudo." >&2
    exit 1
fi

root=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${1:-output}"
output=$(cd "${1:-output}" && pwd)
[ $# = 0 ] || shift
bundle=${CA_BUNDLE:-${PIP_CERT:-}}

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
trap 'exit 130' INT TERM
chmod 755 "$work"
export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$work/storage" --runroot "$work/run" "$@"; }

echo "Making the base image"
debootstrap --variant=minbase trixie "$work/base" ${MIRROR:+"$MIRROR"} >"$work/log" 2>&1 ||
    { tail "$work/log" >&2 && exit 1; }
rm -f "$work"/base/var/cache/apt/archives/*.deb
base=$(buildah from scratch)
buildah add --quiet "$base" "$work/base" /
buildah commit --quiet --rm "$base" localhost/trixie

buildah build --pull-never --build-arg BASE=localhost/trixie --tag localhost/fem-imf \
    ${bundle:+--secret "id=ca_bundle,src=$bundle"} \
    --file "$root/docker/Dockerfile" --ignorefile "$root/docker/Dockerfile.dockerignore" "$root"
[ -z "${ARCHIVE:-}" ] || buildah push localhost/fem-imf "docker-archive:$ARCHIVE:fem-imf:latest"

# `buildah run` takes the user and the environment from the image, but not its command.
if [ $# = 0 ]; then
    eval "set -- $(buildah inspect --type image localhost/fem-imf | python3 -c '
import json, shlex, sys
print(shlex.join(json.load(sys.stdin)["OCIv1"]["config"]["Cmd"]))')"
fi
container=$(buildah from --pull-never localhost/fem-imf)
install -d -m 777 "$work/output"
echo "Running as $(buildah run "$container" -- id): $*"
buildah run --volume "$work/output:/output" "$container" -- timeout -k 10 900 "$@"
cp -R "$work/output/." "$output"
echo "The image ran. What it wrote is in $output"
