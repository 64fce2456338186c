import os
from pathlib import Path

# Tests run in parallel processes; threads inside each would only contend.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

OUTSIDE_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_make_parametrize_id(val, argname):
    """Keep file contents out of test ids.

    Parallel workers must collect equal ids, and gzip, zip and xlsx bytes hold the time of writing.
    """
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data with published answers, which the project may not ship."""
    if not OUTSIDE_DATA.is_dir():
        pytest.skip("the outside data (../shared/data) are not here")
    return OUTSIDE_DATA


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().add_subplot()
