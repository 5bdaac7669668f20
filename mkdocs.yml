site_name: diffrax-splitting
site_description: High order splitting methods for SDEs, and fast Brownian paths, for Diffrax.

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.sections

exclude_docs: |
  *.py
  __pycache__/

extra_css:
  - tables.css

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/constructors.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Getting started: index.md
  - Simulate:
      - Simulating paths: simulating.md
      - Along the path: along-the-path.md
      - Jumps: jumps.md
      - Adaptive steps: adaptive.md
  - Price or estimate:
      - Monte Carlo: monte-carlo.md
      - CIR and Heston: models.md
      - Barriers and exit times: barriers.md
  - Train or fit:
      - Training and gradients: gradients.md
      - Fitting an SDE to data: inference.md
  - Sample:
      - Sampling: sampling.md
  - Solve a stiff problem:
      - Stiff SDEs and SPDEs: stiff.md
  - Speed: speed.md
  - Reference:
      - Glossary: glossary.md
      - Choosing a solver: solvers.md
      - Brownian paths: brownian.md
      - In diffeqsolve: diffeqsolve.md
      - Your own path, flow or term: custom.md
      - Mathematics: mathematics.md
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - API: api.md
      - Architecture: architecture.md
