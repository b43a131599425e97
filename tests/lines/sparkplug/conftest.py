from contextlib import AsyncExitStack

import pytest

from tests.lines.sparkplug.edge import starter


@pytest.fixture
async def start(tmp_path):
    async with AsyncExitStack() as stack:
        yield starter(stack, tmp_path)
