# Built by `make docs`, with Zensical. The pages are copied in the repository's own layout, so that
# one relative link serves both GitHub and the site, and the README is the home page.
site_name: gpts
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]
extra_css: [docs/site.css]

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: { object: pymdownx.slugs.slugify, kwds: { case: lower } } # GitHub's anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false

nav:
  - Home: README.md
  - Getting started:
      - Guide: docs/guide.md
      - Daily sales: docs/retail.md
      - Hourly load: docs/load.md
      - Inside a network: docs/network.md
      - From statsforecast or Prophet: docs/migrating.md
  - Using gpts:
      - Frames: docs/data.md
      - Files: docs/files.md
      - docs/calendar.md
      - docs/updates.md
      - docs/evaluation.md
      - docs/adapters.md
      - Streaming and Dask: docs/scale.md
      - GPU: docs/gpu.md
      - docs/troubleshooting.md
  - The models:
      - The default, auto: docs/auto.md
      - The paper's model: docs/model.md
      - docs/priors.md
      - torch modules: docs/torch.md
      - docs/benchmarks.md
  - Reference:
      - Python: docs/reference.md
      - Command: docs/command.md
      - docs/config.md
      - docs/limits.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - docs/architecture.md
