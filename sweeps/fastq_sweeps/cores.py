"""How much of this machine is ours."""

import os


def available_cores(threads_variable: str | None = None) -> int:
    """The cores that this process may use. A Slurm site that sets no affinity mask still sets its variables."""
    from joblib import cpu_count

    slurm = "SLURM_CPUS_PER_TASK" if "SLURM_CPUS_PER_TASK" in os.environ else "SLURM_CPUS_ON_NODE"
    limits = [os.environ.get(name or "", "") for name in (slurm, threads_variable)]
    return min([cpu_count(), *(int(limit) for limit in limits if limit.isdecimal() and int(limit) > 0)])
