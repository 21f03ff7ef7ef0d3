import numpy as np
import pytest

import torchdns as td
from tests.examples import MONTHS
from tests.oracles import close


def test_one_step_errors_stand_beside_the_random_walks(small_panel):
    frame = small_panel.to_frame()
    frame.iloc[40:80, -1] = np.nan
    result = td.fit(
        td.DynamicNelsonSiegel(MONTHS), td.YieldPanel(frame, MONTHS, frame.index), starts=1
    )
    counted = np.r_[1:40, 81:120]
    own = result.residuals("one-step")["30Y"].iloc[counted]
    naive = frame["30Y"].diff().iloc[counted]
    close(td.diagnose(result).loc["30Y", "rmse_ratio"], np.sqrt(own @ own / (naive @ naive)))
    walk = np.average(td.diagnose(result)["random_walk_rmse_bp"], weights=[119] * 5 + [78])
    assert f"random walk's is {walk:.1f} bp" in result.summary()
    assert not any("random walk" in note for note in result.notes)


def test_a_fit_far_worse_than_no_change_names_the_way_out(small_panel):
    kinked = small_panel.yields.clone()
    kinked[:, 3] += 3
    with pytest.warns(td.FitWarning, match="random walk's .* at 5Y.*AdaptiveNelsonSiegel"):
        td.fit(td.DynamicNelsonSiegel(MONTHS), kinked, "two-step")
    assert td.fit(td.AdaptiveNelsonSiegel(MONTHS), kinked).notes == []
