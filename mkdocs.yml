site_name: robust-tracker
use_directory_urls: false
hooks: [docs/site_hooks.py]
exclude_docs: |
  signatures.py
  site_hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [docs/signatures.py]
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Start: [concepts.md, walkthrough.md]
  - Backtest: [data.md, constituents.md, yahoo.md, quality.md, currencies.md, limits.md, strategies.md, custom-indexes.md, backtesting.md]
  - Compare: [comparing.md, studies.md, sweeps.md]
  - Trade: [risk.md, trading.md, broker-files.md, tax.md]
  - Paper trade: [paper-trading.md, real-orders.md]
  - Evidence: [method.md, accuracy.md, measurements.md, speed.md, paper.md, research.md]
  - Reference:
      - api/data.md
      - api/strategies.md
      - api/nominals.md
      - api/results.md
      - api/paper-trading.md
      - api/theory.md
      - api/errors.md
  - Project: [CHANGELOG.md, CONTRIBUTING.md, architecture.md]
