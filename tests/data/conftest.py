import warnings

import pytest

import torchdns as td


@pytest.fixture(autouse=True)
def doubts_fail_the_test():
    with warnings.catch_warnings():
        warnings.simplefilter("error", td.DataWarning)
        yield


@pytest.fixture
def save(tmp_path):
    def save(content, name="yields.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    return lambda content, **options: td.read_yields(save(content), **options)
