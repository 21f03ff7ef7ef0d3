import pytest

import torchdns as td


def table(rows, header="3M,5Y,10Y"):
    lines = (f"2021-03-{13 + at},{','.join(map(str, row))}" for at, row in enumerate(rows))
    return f"date,{header}\n" + "\n".join(lines)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[5.8, 6, 0]] * 8 + [[5.8, 6, 6.1]], r"exactly 0.*\(10Y from 2021-03-13\)"),
        ([[4, 5, 6], [0, 0, 0], [4, 5, 6]], "exactly 0.*3M from 2021-03-14"),
        ([[4, 5, 0]] * 3, "exactly 0.*10Y"),
        ([[4, 5, 6]] * 2 + [[0.04, 0.05, 0.06]] * 2, "hundredfold.*3M on 2021-03-15"),
        ([[0.04, 0.05, 0.06], [4.1, 5.1, 6.1]], "hundredfold"),
        ([[4, 5, 6]] * 2 + [[4, 5, 0.061]] * 2, r"hundredfold \(10Y on 2021-03-15\)"),
    ],
)
def test_a_jump_is_a_doubt_and_changes_no_value(read, rows, message):
    with pytest.warns(td.DataWarning, match=message):
        assert read(table(rows)).yields.tolist() == rows


@pytest.mark.parametrize(
    "rows",
    [
        [[0.02, 1.5, 2.7], [0, 1.5, 2.7], [0, 1.6, 2.8], [0.01, 1.5, 2.7]],
        [[1.3, 1.2, 1.4], [0, 0.4, 0.7]],
        [[1.3, 1.2, 1.4], [0.01, 0.4, 0.7]],
        [[-0.1, 0.001, 0.6], [-0.1, 0.1, 0.1], [-0.1, 0, 0.001], [0, -0.1, 0]],
    ],
)
def test_yields_at_the_lower_bound_are_no_doubt(read, rows):
    assert read(table(rows)).yields.tolist() == rows
