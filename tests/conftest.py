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
    """Two processes that cache different signatures of one kernel at once can corrupt the cache."""
    yield
    kernels = getattr(sys.modules.get("fastq_kernels.jit"), "KERNELS", [])
    assert not {kernel.__name__: kernel.signatures for kernel in kernels if len(kernel.signatures) > 1}
