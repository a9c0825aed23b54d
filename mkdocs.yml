site_name: tvpyro
strict: true
use_directory_urls: false  # so that the pages open as plain files
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
watch: [README.md, tvpyro]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Nothing may come from the network: no web fonts, and no search, which needs a server or a
# script from a CDN.
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            extensions: [docs/hooks.py]
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Using it:
      - Tutorial: tutorial.md
      - Reading the number: reading.md
      - Pyro workflows: workflows.md
      - Is my guide wrong?: posterior.md
  - Reference:
      - API: api.md
      - Inputs: inputs.md
      - Dependence: dependence.md
      - Methods and limits: methods.md
      - File format: file-format.md
  - Measurements:
      - Benchmarks: benchmarks.md
      - Calibration: calibration.md
  - Proofs:
      - Spectral bounds: proofs/spectral.md
      - The tree and the overlap: proofs/certified.md
      - Algorithm 1: proofs/algorithm.md
      - Beyond tables: proofs/families.md
      - The likelihood ratio: proofs/likelihood-ratio.md
      - A guide against the posterior: proofs/posterior-bounds.md
  - Developing:
      - Contributing: contributing.md
      - Architecture: architecture.md
