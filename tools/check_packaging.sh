#!/usr/bin/env bash
# Installs the committed tree as a wheel and from git, and runs each outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

python3 -m venv venv
pip=(venv/bin/pip --quiet --disable-pip-version-check)

check_demo() {
  venv/bin/kom demo --seconds 4 >demo.txt
  grep -Eq 'plant\.boiler1\.temperature = [0-9]' demo.txt || { cat demo.txt; exit 1; }
  echo "packaging: the demo runs $1"
}

git clone --quiet "$root" source
"${pip[@]}" wheel --no-deps --wheel-dir wheels ./source
rm -rf source
"${pip[@]}" install "$(echo wheels/kom-*.whl)[demo]"
check_demo "from a wheel"

"${pip[@]}" uninstall --yes kom
"${pip[@]}" install "kom[demo] @ git+file://localhost$root"
check_demo "from git"
