"""Show what yield files hold: statistics, principal components and empirical factors."""

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.options.data import add_data_arguments, read_panel
from torchdns.cli.tables import show


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)


def run(options: Namespace, parser: ArgumentParser) -> None:
    from torchdns.evaluation import describe

    panel = read_panel(options)
    described = describe(panel)
    print(panel.summary())
    show("Yields in percent, with autocorrelations at lags 1, 12 and 30", described.statistics)
    if len(explained := described.explained.iloc[:5]):
        shares = explained.to_frame("explained").assign(cumulative=explained.cumsum())
        show("Principal components, % of variance", shares, digits=4)
        show("Their loadings", described.components.iloc[:, :3])
    if len(described.factor_definitions):
        show(
            "Empirical factors, and their correlation with Nelson-Siegel's",
            described.factor_definitions,
            digits=4,
        )
