site_name: torchdns
theme: readthedocs
extra_css: [tables.css]
nav:
  - Quick start: index.md
  - Examples:
      - "Diebold and Li's analysis": examples/diebold_li.md
      - "Estimators side by side": examples/estimators.md
      - "Vasicek with correlated noise": examples/vasicek.md
      - "A network, Lightning and TensorBoard": examples/lightning_network.md
      - "Forecast, and judge the forecast": examples/forecast.md
      - "Bond prices and surveys": examples/bonds_and_surveys.md
      - "A book's risk": examples/book_risk.md
  - Data:
      - Yield files: data.md
      - Bond prices: bonds.md
      - Books of cash flows: books.md
      - Par yields and the lower bound: quotes.md
  - Models and estimators:
      - Models: models.md
      - Estimators: estimators.md
      - Term premia and surveys: premia.md
  - Looking ahead:
      - Forecasting: forecasting.md
      - Judging any forecaster: comparing.md
      - A book's risk: risk.md
  - With PyTorch:
      - Training and TensorBoard: training.md
      - Embedding: embedding.md
      - Forecasts and networks: networks.md
      - Many curves at once: pooling.md
  - Reference:
      - Command line: command-line.md
      - Limits: limits.md
      - Performance: performance.md
      - Validation: validation.md
      - Changelog: changelog.md
      - API reference: api.md
  - For maintainers:
      - Architecture: architecture.md
      - Contributing: contributing.md
markdown_extensions:
  - pymdownx.snippets:
      check_paths: true
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            show_root_heading: true
            show_source: false
            heading_level: 3
