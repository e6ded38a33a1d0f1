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
  - Tutorials: [tutorial-gas.md, tutorial-power.md, tutorial-lightning.md, choosing.md]
  - Models: [processes.md, simulation.md, markets.md, several-commodities.md, seasons.md, calendar.md, curves.md, marks.md]
  - Pricing: [pricing.md, greeks.md, explain.md, swing-and-storage.md, batteries-and-plants.md]
  - Fitting: [reading.md, calibration.md, daily-prices.md, day-ahead.md, stack.md, tables.md, fitting-futures.md, fitting-options.md, fitting-together.md, walk-forward.md]
  - Learning: [training.md, hedging.md, real-prices.md, surrogates.md]
  - Running: [command-line.md, devices.md, performance.md, accuracy.md, paper.md]
  - API: [api.md, api/processes.md, api/market.md, api/contracts.md, api/pricing.md, api/io.md, api/calibration.md, api/learn.md]
  - Changing it: [extending.md, architecture.md, CONTRIBUTING.md]
