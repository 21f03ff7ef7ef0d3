"""A book keeps its assets and its liabilities apart."""

import pickle

import numpy as np
import pytest
import torch

import torchdns as td
from torchdns.errors import InputError


def sides(book):
    return book.assets.amounts.tolist(), book.liabilities.amounts.tolist()


def test_payments_of_one_day_do_not_net():
    held, owed = td.CashFlows([12], [100]), td.CashFlows([12], [60])
    assert sides(held - owed) == ([100], [-60])
    assert sides(2 * (held - owed)) == ([200], [-120])
    assert sides(np.float64(-1) * (held - owed)) == ([60], [-100])


def test_a_premium_stays_with_the_liabilities():
    book = td.CashFlows([12, 24, 24], [10, -500, 300], owed=[True, True, False])
    assert sides(book + td.CashFlows([6], [5])) == ([300, 5], [10, -500])
    assert sides(-book) == ([-10, 500], [-300])
    assert sides(book * torch.tensor([1.0, 1.0, -1.0])) == ([], [10, -500, -300])
    with pytest.raises(InputError, match="owed must be 2 times"):
        td.CashFlows([12, 24], [1, 2], owed=[True])


def test_an_empty_side_is_worth_nothing_and_adds_up():
    book = td.CashFlows([12, 24], [100, 50], notes=["As given."])
    curves = td.ZeroCurve([12, 24], [[4.0, 4.0], [5.0, 5.0]])
    assert book.liabilities.value(curves).tolist() == [0, 0]
    assert sides(book.assets + 2 * book.liabilities + book.liabilities) == ([100, 50], [])
    assert repr(book.liabilities + book.liabilities) == "<CashFlows: none>"
    assert book.liabilities.notes == ("As given.",)


def test_a_side_keeps_its_gradient():
    size = torch.tensor(2.0, requires_grad=True)
    (size * td.CashFlows([12, 24], [100, -50])).liabilities.amounts.sum().backward()
    assert size.grad == -50


def test_a_pickle_without_sides_goes_by_the_signs():
    book = td.CashFlows([12, 12], [100, -60])
    assert set(vars(book)) == {"months", "amounts", "names", "date", "notes"}
    assert sides(pickle.loads(pickle.dumps(book))) == ([100], [-60])
