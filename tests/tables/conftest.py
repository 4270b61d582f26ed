import pytest

from acssm_jax.errors import InputError
from acssm_jax.tables import Columns, read_table


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Put text or bytes in a file, and return its path. Anything else is passed through."""
    folder = tmp_path_factory.mktemp("tables")

    def save(content, name="visits.csv"):
        if not isinstance(content, str | bytes):
            return content
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


@pytest.fixture(scope="session")
def read(save):
    """Read a file's content or a DataFrame, whose time column is `t` unless another is named."""
    return lambda content, **choices: read_table(save(content), Columns(**{"time": "t"} | choices))


@pytest.fixture(scope="session")
def refusal(read):
    """Return the message with which `read` refuses a table."""

    def refusal(content, **choices):
        with pytest.raises(InputError) as caught:
            read(content, **choices)
        return str(caught.value)

    return refusal
