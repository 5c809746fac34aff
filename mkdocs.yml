site_name: jaxepi
site_description: Behavioural epidemic models in JAX
site_dir: site
strict: true
use_directory_urls: false
hooks: [docs/site/pages.py]
validation:
  links: {anchors: warn, unrecognized_links: warn}
  nav: {omitted_files: warn}
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
extra_css: [docs/site/wide.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: README.md
  - docs/tutorial.md
  - Models and data:
      - docs/models.md
      - docs/reading.md
      - docs/revisions.md
      - docs/groups.md
      - docs/behaviour.md
      - docs/stochastic.md
  - Inference:
      - docs/fitting.md
      - docs/drift.md
      - docs/pooling.md
      - docs/particles.md
      - docs/arrays.md
      - docs/forecasts.md
      - docs/scenarios.md
      - docs/log-density.md
      - docs/ecosystem.md
  - Analysis:
      - docs/dynamics.md
      - docs/bifurcations.md
      - docs/sweeps.md
  - Reference:
      - docs/glossary.md
      - docs/study-file.md
      - docs/commands.md
      - docs/api.md
      - docs/reference.md
      - docs/pairs.md
  - Evidence:
      - fitting/README.md
      - docs/performance.md
      - docs/papers.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md
      - CHANGELOG.md
