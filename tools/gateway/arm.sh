#!/usr/bin/env bash
# Install the armv7 bundle into Debian's armhf Python under QEMU, and run the protocol tests on it.
#
#   tools/gateway/arm.sh [pytest's arguments]
#
# Needs the packages mmdebstrap and qemu-user-static, and what .ci/run installs. It keeps the armhf
# system in build/arm, where `current/bin/kom` then runs the emulated driver.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/build/arm
system=$work/system

if [[ ! -e $system/usr/bin/python3.11 ]]; then
  mkdir -p "$work"
  mmdebstrap --quiet --variant=extract --arch=armhf --include=python3 bookworm "$system"
fi
# QEMU looks in there first, and these must be the host's.
rm -rf "$system"/{dev,etc,home,proc,root,run,sys,tmp,var} "$work"/{kom-*,0.*,current,previous}

# A script in the interpreter's place, so that the host needs no binfmt handler.
emulated() {
  printf '#!/bin/sh\nexec qemu-arm-static -L "%s" -0 "$0" "%s" "$@"\n' \
    "$system" "$system/usr/bin/python3.11" >"$1"
  chmod +x "$1"
}
emulated "$system/usr/bin/emulated-python"

python3 tools/gateway/bundle.py armv7 --extras tui,dbc --glibc 2.36 --output "$work"
tar -xzf "$work"/kom-*.tar.gz -C "$work"
PYTHON=$system/usr/bin/emulated-python "$work"/kom-*/install.sh "$work"

python3 -m pip install --quiet --only-binary=:all: --python-version=3.11 \
  --platform=manylinux_2_31_armv7l --platform=manylinux2014_armv7l \
  --target "$work/current/lib/python3.11/site-packages" \
  hypothesis paho-mqtt pytest pytest-asyncio pytest-timeout pytest-xdist trustme

# Away from the source, so that what runs is what the bundle has installed.
rm -rf "$work/suite" && mkdir "$work/suite"
cp -r pyproject.toml tests tools "$work/suite"
cd "$work/suite"
"$work/current/bin/python" -c 'import platform, sys
from google.protobuf.internal import api_implementation
print(platform.machine(), sys.maxsize.bit_length() + 1, "bits; protobuf:", api_implementation.Type())'
(($#)) || set -- tests/lines tests/contract tests/interop tests/kom/store tests/kom/test_values.py
KOM_REQUIRE_PROGRAMS=1 "$work/current/bin/python" -m pytest -q -n auto --timeout 900 "$@"
