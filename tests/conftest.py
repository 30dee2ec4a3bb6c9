import os
import sys

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def kernels_keep_one_signature():
    """It is the one that `fastq compile` builds. Without locks, a second could also corrupt a shared cache."""
    yield
    if kernels := getattr(sys.modules.get("fastq_kernels.jit"), "KERNELS", []):
        from fastq_kernels.signatures import line_for, listed

        used = {line_for(kernel, signature) for kernel in kernels for signature in kernel.signatures}
        unlisted = sorted(used - set(listed()))
        assert not unlisted, "\n".join(["signatures.txt lacks:", *unlisted])
