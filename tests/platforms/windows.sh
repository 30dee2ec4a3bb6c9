#!/usr/bin/env bash
# Runs the tests that touch files and processes under Wine. Usage: windows.sh VENV/bin FOLDER [pytest's arguments]
source "$(dirname "$0")/prepare.sh"
require wine "Install wine and wine64."
install_python win-64
site=$home/python/Lib/site-packages
# Later builds of pydantic, which typer uses, need a system library that Wine 8 lacks.
install_packages "$site" --platform win_amd64 colorama distributed tzdata 'pydantic<2.7'
printf 'Z:%s\n' "$PWD" "$PWD/kernels" "$PWD/sweeps" >"$site/fastq.pth"

# Wine's own C runtime lacks functions that numpy needs.
export WINEPREFIX=$home/wine WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n;mscoree,mshtml=' WINEPATH=Z:$home/python/Library/bin
export NUMBA_CACHE_DIR=Z:$home/kernels
[ -d "$WINEPREFIX" ] || WINEDLLOVERRIDES='mscoree,mshtml=' wine winecfg -v win10
# dask is left out: under Wine it never finishes calibrating its clock.
[ $# != 0 ] || set -- -n auto --maxprocesses 4 --dist loadfile --ignore tests/sweeps/test_dask.py \
    tests/sweeps tests/studies tests/tune tests/package/test_first_use.py tests/package/test_pickles.py
# Wine takes pipes as standard streams, but not files.
true | wine "$home/python/python.exe" -m pytest -q "$@" 2>&1 | cat
