import gc
import os

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# The test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Otherwise every full collection would visit all the modules and tests again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def steps():
    from tests.helpers import make_steps

    return make_steps()
