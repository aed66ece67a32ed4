site_name: jaxmm
site_description: Majorization-minimization and block relaxation in JAX
exclude_docs: tools/
hooks: [docs/tools/mathematics.py]
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.indexes, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, returns_named_value: false, returns_multiple_items: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: alphabetical
            separate_signature: true
            show_bases: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Models:
      - models/index.md
      - models/low-rank.md
      - models/analysis.md
      - models/counts.md
      - sparse.md
      - models/factorizations.md
      - models/full-weights.md
      - models/scaling.md
      - models/regression.md
      - models/likelihood.md
      - models/multivariate.md
      - models/optimal-scaling.md
      - inference.md
      - data.md
  - Algorithms:
      - algorithms.md
      - spaces.md
      - automatic.md
      - research.md
      - rates.md
      - comparing.md
      - choosing.md
  - Running:
      - devices.md
      - trust.md
      - performance.md
  - Reference:
      - reference/core.md
      - reference/majorizers.md
      - reference/spaces.md
      - reference/bounds.md
      - reference/projections.md
      - reference/models.md
      - reference/interfaces.md
      - reference/special-cases.md
      - sources.md
      - glossary.md
      - upgrading.md
  - architecture.md
