import numpy as np

NAN = float("nan")
DAYS = ["2021-03-15", "2021-03-16"]


def days(panel):
    return list(panel.dates.strftime("%Y-%m-%d"))


def assert_holds(panel, labels, yields, dates=DAYS):
    assert panel.labels == labels.split()
    assert days(panel) == dates
    np.testing.assert_array_equal(panel.yields.numpy(), yields)


def assert_same(panel, expected):
    assert panel.maturities.tolist() == expected.maturities.tolist()
    assert list(panel.dates) == list(expected.dates)
    np.testing.assert_array_equal(panel.yields.numpy(), expected.yields.numpy())
