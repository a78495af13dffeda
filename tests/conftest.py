import gc
import os

# The tests work on small matrices, and often in several processes, where threaded BLAS
# only gets in the way.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

# The libraries hold so many objects that, left alone, the garbage collector takes a tenth of the
# time of a run.
gc.set_threshold(20_000)

settings.register_profile(
    "seeded",
    max_examples=40,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # what is there now stays until the end
