import base64
import re
from html.parser import HTMLParser

import pandas as pd
import pytest

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for
from tests.oracles import close
from torchdns import report

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dns", {"method": "gibbs", "draws": 20, "warmup": 20, "starts": 1}),
        ("covariates", {"method": "two-step"}),
        ("correlated-vasicek", {"starts": 1, "max_iterations": 2}),
    ],
)
def test_a_report_is_whole_and_stands_alone(tmp_path, name, options):
    result = td.fit(ALL[name](), panel_for(name), **options)
    page = Page(report.write_report(result, tmp_path / "report.html"))
    pictures = [link.split(",")[1] for link in page.links if link.startswith("data:image/png")]
    assert len(pictures) == 10 + (len(result.trace) > 1)
    assert all(base64.b64decode(picture).startswith(b"\x89PNG") for picture in pictures)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert f"{result.log_likelihood:.4f}" in page.text
    assert "simulated" in page.text
    assert ("Not converged" in page.text) == (not result.converged)
    assert not re.search(r"\bnan\b", page.text)


def test_users_text_stays_text(tmp_path):
    nasty = r"<script>alert(1)</script> $\broken$ {{ 7*7 }}"
    plain = panel_for("yields-macro")
    panel = td.YieldPanel(
        **{**vars(plain), "name": nasty, "covariate_names": [nasty], "notes": [nasty]}
    )
    result = td.fit(td.YieldsMacro(MONTHS, [nasty]), panel, "two-step")
    page = Page(report.write_report(result, tmp_path / "report.html", title=nasty))
    assert "script" not in page.tags
    assert page.text.count(nasty) > 5


def test_figures_draw_the_results_numbers(small_panel):
    result = td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel, starts=1)
    two_step, smoothed = report.plot_factors(result).axes[1].lines
    close(smoothed.get_ydata(), result.factors()["slope"])
    own = td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel, "two-step", decay=result.model.decay)
    close(two_step.get_ydata(), own.factors()["slope"])
    (axes,) = report.plot_fan(result, maturities=["5Y"]).axes
    close(axes.lines[1].get_ydata(), result.forecast(12)["5Y"])
    assert pd.Timestamp(axes.lines[1].get_xdata()[0]) == pd.Timestamp("2004-01-31")
    assert [
        axes.get_title("left") for axes in report.plot_fit(result, MONTHS).axes
    ] == small_panel.labels
