import time

import pytest


@pytest.fixture(autouse=True)
def _far_from_utc():
    """For this process and those that it starts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "Asia/Taipei")
        time.tzset()
        assert time.localtime().tm_gmtoff == 8 * 3600
        yield
    time.tzset()
