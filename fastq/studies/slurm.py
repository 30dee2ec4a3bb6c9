"""A Slurm job array that runs a study in shares."""

import os
import re
import shlex
import sys
from pathlib import Path

_SCRIPT = """\
#!/bin/bash
#SBATCH --job-name={name}
#SBATCH --array=0-{last}
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Submit this with sbatch, adding what your site needs: --cpus-per-task, --time, --mem, --partition.
# A task that is requeued or submitted again carries on from the store.
# When all have ended, the command below without --shard finishes what is left and writes the results.
set -euo pipefail

# fastq starts one worker for each CPU that Slurm has given the task. Without --cpus-per-task, that is one.
export SLURM_CPUS_PER_TASK="${{SLURM_CPUS_PER_TASK:-1}}"

# The tasks share the compilation, which is needed once for each kind of CPU. Without a cache, the run compiles.
{python} -P -m fastq compile || true

# The number of shares is written out, so that rerunning some (sbatch --array=3,7) keeps their meaning.
# With exec, Slurm's signals reach fastq, which saves its work before it stops.
exec {python} -P -m fastq run {study} --out {out} --shard "${{SLURM_ARRAY_TASK_ID}}/{shards}"
"""


def job_array(study: Path, out: Path, shards: int) -> str:
    """The script. Paths appear only in its commands, quoted: Slurm's own lines cannot quote."""
    paths = {"python": Path(sys.executable), "study": study, "out": out}
    quoted = {key: shlex.quote(os.path.abspath(path)) for key, path in paths.items()}
    name = "fastq-" + re.sub(r"[^A-Za-z0-9_.-]+", "-", study.stem)[:40]
    return _SCRIPT.format(name=name, last=shards - 1, shards=shards, **quoted)
