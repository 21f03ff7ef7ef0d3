"""An ultimate rate that looks like a decimal gets a warning wherever a curve takes one."""

import pytest

import torchdns as td


@pytest.mark.parametrize("build", [td.smith_wilson, td.ZeroCurve])
def test_a_decimal_ultimate_rate_gets_one_warning(build):
    with pytest.warns(td.DataWarning, match="for 3.3%, give 3.3") as caught:
        build([12, 120], [2.0, 3.0], ultimate=0.033, convergence=720)
    assert [warning.filename for warning in caught] == [__file__]
