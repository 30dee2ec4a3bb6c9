#!/usr/bin/env bash
# Runs every kernel against its twin on an emulated 64-bit ARM. Usage: arm.sh VENV/bin FOLDER [pytest's arguments]
source "$(dirname "$0")/prepare.sh"
require qemu-aarch64-static "Install qemu-user-static, libc6-arm64-cross and libstdc++6-arm64-cross."
install_python linux-aarch64
site=$home/python/lib/python3.11/site-packages
install_packages "$site" $(printf -- '--platform manylinux_2_%s_aarch64 ' $(seq 17 36)) --platform manylinux2014_aarch64
printf '%s\n' "$PWD" "$PWD/kernels" "$PWD/sweeps" >"$site/fastq.pth"

# Python takes this script for its own executable, so that its workers are emulated too.
python=$home/python/bin/emulated
cat >"$python" <<END
#!/bin/sh
exec qemu-aarch64-static -L /usr/aarch64-linux-gnu -cpu neoverse-n1 -0 "$python" "$home/python/bin/python3.11" "\$@"
END
chmod +x "$python"
export OPENBLAS_CORETYPE=ARMV8 NUMBA_CACHE_DIR=$home/kernels PYTHONPATH=tests/platforms
"$python" -m pytest -q -n auto --maxprocesses 4 -p every_kernel @tests/platforms/every_kernel.txt "$@"
