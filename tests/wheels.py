"""Build the sdist and, from it, the wheel; and run the command line from an installed copy."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def install_wheel(folder):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder / "dist", ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = (folder / "dist").glob("*.whl")
    zipfile.ZipFile(wheel).extractall(folder / "site")
    return wheel, folder / "site"


def run_installed(site, *arguments, **environment):
    """PYTHONPATH comes before the editable install, so the checkout is not used."""
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    settings |= {"PYTHONPATH": str(site), **environment}
    command = [sys.executable, "-m", "fastq", *arguments]
    done = subprocess.run(command, cwd=site.parent, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
