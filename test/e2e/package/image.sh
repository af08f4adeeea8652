#!/usr/bin/env bash
# Builds the Dockerfile with buildah and tries the result, with no image registry and no container engine.
# The base is made here, of the Debian and the Node that the Dockerfile names, and is kept for the next run.
set -euo pipefail
cd "$(dirname "$0")/../../.."

step() { printf '\n== %s (at %ss)\n' "$1" "$SECONDS"; }
fail() { echo "$1" >&2; exit "${2:-1}"; }

[ "$(id -u)" -eq 0 ] || fail "This needs root, for debootstrap and chroot." 2
for program in buildah debootstrap; do
  command -v "$program" >/dev/null || fail "$program is missing. On Debian: apt-get install $program" 2
done

read -r major suite < <(sed -nE 's/^ARG BASE=.*node:([0-9]+)-([a-z]+)-slim$/\1 \2/p' Dockerfile)
tools=$(npm run --silent cluster:tools)
cache="$(dirname "$tools")/image"
base="$cache/$suite-node$major"
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
# A user other than root must be able to reach the container's files.
chmod 755 "$scratch"
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --storage-driver vfs --root "$scratch/storage" --runroot "$scratch/run" "$@"; }

if [ ! -d "$cache/$suite" ]; then
  step "Debian $suite"
  mkdir -p "$cache"
  debootstrap --variant=minbase "$suite" "$scratch/debian" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
  mv "$scratch/debian" "$cache/$suite"
fi
if [ ! -d "$base" ]; then
  step "Node $major"
  mkdir -p "$scratch"/node/{bin,lib/node_modules}
  archive=$(cd "$scratch" && npm pack --silent "node-linux-$(node -p process.arch)@$major")
  tar -xzf "$scratch/$archive" -C "$scratch/node" --strip-components=1 package/bin/node
  cp -rL "$(npm root --global)/npm" "$scratch/node/lib/node_modules/"
  ln -s ../lib/node_modules/npm/bin/npm-cli.js "$scratch/node/bin/npm"
  cp -a "$cache/$suite" "$scratch/base"
  cp -a "$scratch/node/." "$scratch/base/usr/local/"
  # Node links to libatomic, which the official image has and a minimal Debian has not.
  chroot "$scratch/base" sh -c 'apt-get update && apt-get install -y libatomic1 && apt-get clean'
  mv "$scratch/base" "$base"
fi

step "The base, and an image of helm and kustomize"
container=$(buildah from scratch)
buildah copy --quiet "$container" "$base" /
# npm inside reaches the registry that npm outside does.
buildah copy --quiet "$container" /etc/ssl/certs/ca-certificates.crt /etc/host-ca.crt
buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin --env NODE_EXTRA_CA_CERTS=/etc/host-ca.crt \
  --env "npm_config_registry=$(npm config get registry)" "$container"
buildah commit --quiet --rm "$container" localhost/base
container=$(buildah from scratch)
buildah copy --quiet "$container" "$tools/helm" "$tools/kustomize" /usr/local/bin/
buildah commit --quiet --rm "$container" localhost/renderers

step "The Dockerfile"
buildah build --pull-never --build-arg BASE=localhost/base --build-arg RENDERERS=localhost/renderers \
  --tag localhost/belay .

step "Its user and programs"
container=$(buildah from --pull-never localhost/belay)
buildah run "$container" -- sh -exc '
  [ "$(id -u):$(id -un)" = 10001:belay ]
  [ -z "$(find /opt/belay /usr/local/bin/ -writable)" ]
  [ ! -e /opt/belay/node_modules/typescript ]
  node --version; git --version; ssh -V; helm version; kustomize version
  ssh-keygen -q -t ed25519 -N "" -f /tmp/key
  export GNUPGHOME=$(mktemp -d)
  gpg --quiet --batch --passphrase "" --quick-generate-key test@example.com ed25519
  echo text | gpg --batch --detach-sign >/dev/null
  gpgconf --kill gpg-agent'

step "The demo, through its entry point"
read -ra entry < <(buildah inspect --type image --format '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}{{"\n"}}' localhost/belay)
# Under chroot the init is not process 1.
buildah run --env TINI_SUBREAPER=1 "$container" -- "${entry[@]}" demo --once | tee "$scratch/demo.txt"
for event in "promote" "roll back"; do
  grep -q "$event" "$scratch/demo.txt" || fail "The demo did not $event anything."
done

step "Done"
