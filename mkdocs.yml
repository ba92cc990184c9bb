site_name: jaxfield
site_description: Ensembles of a stochastic neural field in JAX
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/rendering.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [style.css]
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Recipes: recipes.md
  - Guides:
      - Phase diagrams: phase-diagram.md
      - Fields, networks and files: networks.md
      - The Hopf model: hopf.md
      - Long sweeps: sweeps.md
      - Rare events: rare.md
      - Calibration and boundaries: calibration.md
      - Command line: command-line.md
  - Reference:
      - Glossary: glossary.md
      - The model: model.md
      - Results, gates and limits: interface.md
      - Functions and classes: reference.md
      - Stored formats: formats.md
  - Evidence:
      - The paper: paper.md
      - Further studies: studies.md
      - Performance: performance.md

markdown_extensions:
  - admonition
  - tables
  - pymdownx.arithmatex:
      generic: true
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
            docstring_options: {warnings: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: ["docs/rendering.py:ExamplesAsCode"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
