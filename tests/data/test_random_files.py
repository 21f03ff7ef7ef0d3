import random
import warnings

import pytest

import torchdns as td
from tests.data.checks import assert_same
from tests.data.writers import (
    KINDS,
    SHAPES,
    TEXT_KINDS,
    VENDOR_SHAPES,
    damage,
    random_panel,
    write_randomly,
)
from torchdns.data.reader import read_series


@pytest.mark.parametrize("seed", range(300))
def test_a_random_panel_in_a_random_layout_reads_back_equal(seed, tmp_path):
    rng = random.Random(seed)
    assert_reads_back(random_panel(rng), rng, tmp_path)


@pytest.mark.parametrize("shape", VENDOR_SHAPES)
@pytest.mark.parametrize("seed", range(25))
def test_a_random_panel_in_a_vendors_shape_reads_back_equal(shape, seed, tmp_path):
    rng = random.Random(f"{shape} {seed}")
    assert_reads_back(random_panel(rng), rng, tmp_path, [*TEXT_KINDS[:4], "xlsx", "xls"], [shape])


@pytest.mark.parametrize("name", ["us_monthly_1993_2020.csv", "japan_monthly_2000_2023.csv"])
@pytest.mark.parametrize("seed", range(15))
def test_a_real_panel_saved_again_reads_back_equal(shared, name, seed, tmp_path):
    panel = td.read_yields(shared / name).select("2013", "2017")
    assert_reads_back(panel, random.Random(f"{name} {seed}"), tmp_path)


def assert_reads_back(panel, rng, tmp_path, kinds=KINDS, shapes=SHAPES):
    source, options = write_randomly(panel, rng, tmp_path, kinds, shapes)
    assert_same(td.read_yields(source, **options), panel)

    # Without one of its options, a file reads the same or asks for that option.
    for name in options:
        rest = {other: value for other, value in options.items() if other != name}
        try:
            result = td.read_yields(source, **rest)
        except (td.ReadError, td.DataWarning) as complaint:
            assert name in str(complaint)
        else:
            assert_same(result, panel)


@pytest.mark.parametrize("seed", range(50))
def test_a_damaged_file_gives_a_panel_or_a_read_error(seed, tmp_path):
    rng = random.Random(seed)
    kinds = TEXT_KINDS if seed % 3 else KINDS[6:-1]
    shapes = SHAPES
    if seed % 2:
        kinds, shapes = TEXT_KINDS[:4], VENDOR_SHAPES[:-1]
    path, options = write_randomly(random_panel(rng), rng, tmp_path, kinds, shapes)
    whole = path.read_bytes()
    warnings.simplefilter("ignore", td.DataWarning)
    for _ in range(12):
        path.write_bytes(damage(whole, rng))
        for reader, given in ((td.read_yields, options), (read_series, {})):
            try:
                assert len(reader(path, **given)) > 0
            except td.ReadError as error:
                assert str(error).startswith(path.name)
                assert len(str(error).splitlines()) == 1
