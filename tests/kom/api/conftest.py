import pytest

from tests.kom.api.support import serving


@pytest.fixture
async def api():
    async with serving() as api:
        yield api
