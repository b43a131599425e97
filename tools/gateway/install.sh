#!/bin/sh
# Install or upgrade KOM from this bundle, with no network.
#
#   ./install.sh          as root: /opt/kom, the user kom, /etc/kom and the systemd unit
#   ./install.sh FOLDER   only the program, in FOLDER/current
#
# PYTHON names the interpreter, if it is not python3.
set -eu
bundle=$(cd "$(dirname "$0")" && pwd)
python=${PYTHON:-python3}
root=${1:-/opt/kom}
. "$bundle/release"

fail() {
  echo "install.sh: $*" >&2
  exit 1
}

(cd "$bundle" && sha256sum -c SHA256SUMS >/dev/null) || fail "the bundle is damaged"
found=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])') || fail "$python does not run"
[ "$found" = "$PYTHON_VERSION" ] || fail "this bundle is for Python $PYTHON_VERSION, and $python is $found"
"$python" -c 'import asyncio, sqlite3, ssl, venv' || fail "this Python lacks part of its standard library"
[ $# -gt 0 ] || [ "$(id -u)" = 0 ] || fail "run it as root, or name a folder"

# A folder of its own, so that a running driver and the way back are untouched until the switch.
mkdir -p "$root"
target=$(mktemp -d "$(cd "$root" && pwd)/$VERSION-XXXXXX")
trap 'rm -rf "$target"' EXIT
chmod 755 "$target"
umask 022
"$python" -m venv --without-pip "$target"
pip=$(ls "$bundle"/pip-*.whl)
"$target/bin/python" "$pip/pip" install --isolated --quiet --no-index --no-cache-dir \
  --disable-pip-version-check "$bundle"/wheels/*.whl || fail "pip says why above; is this $MACHINE, with glibc?"

if [ $# = 0 ]; then
  id kom >/dev/null 2>&1 || useradd --system --user-group --home-dir /var/lib/kom --shell /bin/false kom
  if [ ! -e /etc/kom/stations.yaml ]; then
    install -d -m 750 -g kom /etc/kom
    printf 'state_dir: /var/lib/kom\n\nlines:\n' >/etc/kom/stations.yaml
  fi
  # Each version keeps its unit, for the way back: an older program may not know a newer unit's flags.
  if [ -d "$root/current" ] && [ -e /etc/systemd/system/kom.service ]; then
    cp /etc/systemd/system/kom.service "$root/current/kom.service"
  fi
  install -m 644 "$bundle/kom.service" /etc/systemd/system/kom.service
  mkdir -p /usr/local/bin
  ln -sfn "$root/current/bin/kom" /usr/local/bin/kom
fi

"$target/bin/kom" --version
sync
trap - EXIT
[ ! -L "$root/current" ] || ln -sfn "$(readlink "$root/current")" "$root/previous"
ln -sfn "$target" "$root/next"
mv -T "$root/next" "$root/current"
if [ $# = 0 ]; then
  systemctl daemon-reload
  systemctl enable --quiet kom
  echo "Installed. Edit /etc/kom/stations.yaml if it is new, then: systemctl restart kom"
fi
