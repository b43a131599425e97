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
  mmdebstrap --quiet --variant=extract --arch=armhf --include=python3,python3-cryptography bookworm "$system"
fi
# QEMU looks in there first, and these must be the host's.
rm -rf "$system"/{dev,etc,home,proc,root,run,sys,tmp,var} "$work"/{kom-*,0.*,current,previous}

# A script in the interpreter's place, so that the host needs no binfmt handler.
printf '#!/bin/sh\nexec qemu-arm-static -L "%s" -0 "$0" "%s" "$@"\n' \
  "$system" "$system/usr/bin/python3.11" >"$system/usr/bin/emulated-python"
chmod +x "$system/usr/bin/emulated-python"
# pip reads the interpreter's ELF header to see which wheels suit it, and must find the real one.
rm -f "$system/usr/lib/python3.11/sitecustomize.py"
cat >"$system/usr/lib/python3.11/sitecustomize.py" <<PYTHON
import builtins, io, sys
if any(each.endswith(".whl/pip") for each in sys.orig_argv):
    real = {sys.executable: "$system/usr/bin/python3.11"}
    builtins.open = lambda file, *rest, **more: io.open(real.get(file, file), *rest, **more)
PYTHON

python3 tools/gateway/bundle.py armv7 --extras tui,dbc --glibc 2.36 --output "$work"
tar -xzf "$work"/kom-*.tar.gz -C "$work"
PYTHON=$system/usr/bin/emulated-python "$work"/kom-*/install.sh "$work"

rm -rf "$work/testing"
for_tests=(python3 -m pip install --quiet --only-binary=:all: --python-version=3.11
  --platform=manylinux_2_31_armv7l --platform=manylinux2014_armv7l --target "$work/testing")
"${for_tests[@]}" hypothesis paho-mqtt pytest pytest-asyncio pytest-timeout pytest-xdist
"${for_tests[@]}" --no-deps trustme # its cffi has no armv7 wheel, and comes from Debian
printf '%s\n' "$work/testing" "$system/usr/lib/python3/dist-packages" \
  >"$work/current/lib/python3.11/site-packages/testing.pth"

# Away from the source, so that what runs is what the bundle has installed.
rm -rf "$work/suite" && mkdir "$work/suite"
cp -r pyproject.toml tests tools "$work/suite"
cd "$work/suite"
"$work/current/bin/python" -c 'import platform, sys
from google.protobuf.internal import api_implementation
print(platform.machine(), sys.maxsize.bit_length() + 1, "bits; protobuf:", api_implementation.Type())'
(($#)) || set -- tests/lines tests/contract tests/interop tests/kom/store tests/kom/test_values.py
KOM_REQUIRE_PROGRAMS=1 "$work/current/bin/python" -m pytest -q -n auto --timeout 900 "$@"
