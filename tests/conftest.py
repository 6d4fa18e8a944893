from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

REFERENCE_CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def reference_cases():
    if not REFERENCE_CASES.is_dir():
        pytest.skip("the reference cases are not beside this checkout")
    return REFERENCE_CASES
