site_name: torchdns
theme: readthedocs
nav:
  - Quick start: index.md
  - Data: data.md
  - Models: models.md
  - Par yields, the lower bound and term premia: quotes.md
  - Estimators: estimators.md
  - Training and TensorBoard: training.md
  - Forecasting: forecasting.md
  - Many curves at once: pooling.md
  - Embedding: embedding.md
  - Command line: command-line.md
  - Performance: performance.md
  - Validation: validation.md
  - Architecture: architecture.md
  - Contributing: contributing.md
  - Changelog: changelog.md
  - API reference: api.md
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
