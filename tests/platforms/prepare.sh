# Shared by arm.sh and windows.sh, which emulate those platforms on x86-64 Debian or Ubuntu.
set -euo pipefail
bin=$(cd "$1" && pwd)
home=$(mkdir -p "$2" && cd "$2" && pwd)
shift 2
cd "$(dirname "$0")/../.."
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

require() { # a program, and how to get it
    type "$1" >/dev/null 2>&1 || { echo "This test needs $1. $2" >&2; exit 1; }
}

install_python() { # conda's name for the platform
    require micromamba "It fetches that platform's Python from conda-forge."
    [ -d "$home/python" ] || micromamba create --quiet --yes --prefix "$home/python" --platform "$1" -c conda-forge python=3.11
}

install_packages() { # the folder, and then more arguments for pip. fastq itself is run from the clone.
    local site=$1
    shift
    if [ ! -d "$site/numba" ]; then
        "$bin/python" -m pip install --quiet --no-warn-conflicts --upgrade --only-binary=:all: --python-version 3.11 --target "$site" "$@" \
            $("$bin/python" -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"])') \
            hypothesis mpmath openpyxl psutil pytest pytest-xdist
    fi
}
