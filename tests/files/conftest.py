import pytest

from jaxrel.cli.flags import as_flags
from jaxrel.files.arguments import spelled
from tests.files.reading import read  # noqa: F401  (a fixture)


@pytest.fixture(autouse=True)
def messages_name_flags():
    """These tests read messages as a command prints them. Those in tests/workflows read Python's."""
    with spelled(as_flags):
        yield
