site_name: torchfgmc
site_dir: build/site
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
extra_css: [style.css]
exclude_docs: |
  hooks.py
  reference.py
  __pycache__
not_in_nav: |
  examples/*
  LICENSE.md
validation: {anchors: warn, omitted_files: warn}
hooks: [docs/hooks.py]
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:Examples"]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start here: index.md
  - Tutorials: [tutorials/gas.md, tutorials/power.md, tutorials/ppa.md, tutorials/lightning.md]
  - How to fit:
      - how-to/read-files.md
      - how-to/fit-a-history.md
      - how-to/fit-futures-and-options.md
      - how-to/join-commodities.md
      - how-to/walk-forward.md
      - how-to/mark.md
  - How to value:
      - how-to/price-options.md
      - how-to/value-an-asset.md
      - how-to/bids-and-hybrids.md
      - how-to/ppa.md
      - how-to/backtest-an-asset.md
      - how-to/explain.md
  - How to learn:
      - how-to/load-paths.md
      - how-to/train.md
      - how-to/hedge-an-option.md
      - how-to/hedge-an-asset.md
      - how-to/hedge-on-real-prices.md
      - how-to/own-hedging-network.md
      - how-to/exercise-policies.md
      - how-to/environment.md
      - how-to/surrogates.md
  - How to run and extend: [how-to/simulate.md, how-to/torch-transforms.md, how-to/devices.md, how-to/extend.md]
  - Reference:
      - reference/models.md
      - reference/fitted-models.md
      - reference/calendar.md
      - reference/curves.md
      - reference/engines.md
      - reference/input-files.md
      - reference/command-line.md
      - reference/method.md
  - API:
      - reference/api.md
      - reference/api/processes.md
      - reference/api/market.md
      - reference/api/contracts.md
      - reference/api/pricing.md
      - reference/api/io.md
      - reference/api/calibration.md
      - reference/api/learn.md
  - Evidence:
      - evidence/README.md
      - evidence/forecasts.md
      - evidence/storage.md
      - evidence/bidding.md
      - evidence/ppa.md
      - evidence/ppa-hedger.md
      - evidence/learning.md
      - evidence/hedging.md
      - evidence/fits.md
      - evidence/speed.md
      - evidence/accuracy.md
  - Changing it: [architecture.md, CONTRIBUTING.md]
