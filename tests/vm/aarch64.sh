#!/bin/bash
# Solves a real recording on aarch64 wheels under qemu-user, and compares the track with this machine's.
# As root, with Debian's mmdebstrap and qemu-user. Compiling under emulation takes most of the time.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=${PLANEFIX_SCRATCH:-${TMPDIR:-/tmp}/planefix-drives}/aarch64
data=${PLANEFIX_SHARED:-../shared}/data/car-rtk
mkdir -p "$work"

[ -x "$work/root/usr/bin/python3.11" ] ||
    mmdebstrap --variant=extract --arch=arm64 --include=python3.11,libstdc++6 bookworm "$work/root"
# hatanaka has no wheel for it, and plain RINEX does without.
.venv/bin/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' |
    grep -v ^hatanaka >"$work/requirements"
.venv/bin/pip install --quiet --upgrade --target "$work/site" --constraint constraints.txt --only-binary=:all: \
    --python-version 3.11 --platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64 -r "$work/requirements"
cp -r fusion drivers daemon planefix "$work/site"

inputs=(solve --rover "$data/SEPT265G.21O" --base "$data/3034265G.21O" --nav "$data/SEPT2650.21P"
    --base-ecef -3959400.631 3385704.533 3667523.111)
.venv/bin/planefix "${inputs[@]}" --pos "$work/here.pos"
# The second run loads the machine code that the first has compiled.
for track in there cached; do
    PYTHONPATH=$work/site LD_LIBRARY_PATH=$work/root/usr/lib/aarch64-linux-gnu qemu-aarch64 -cpu cortex-a72 -L "$work/root" \
        "$work/root/usr/bin/python3.11" -P -m planefix "${inputs[@]}" --pos "$work/$track.pos"
done
cmp "$work/there.pos" "$work/cached.pos"
.venv/bin/python - "$work/here.pos" "$work/there.pos" <<'COMPARE'
import sys
import numpy as np
here, there = (np.loadtxt(path, comments="%") for path in sys.argv[1:])
apart_m = np.abs(here - there)[:, 2:5].max()
print(f"aarch64: {len(there)} epochs, at most {apart_m:.4f} m from this machine's")
assert np.array_equal(here[:, [0, 1, 5]], there[:, [0, 1, 5]]) and apart_m < 0.001
COMPARE
