site_name: quatjax
site_dir: build/site
# Plain file names, so that the site also opens from disk.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  /site_hooks.py
  __pycache__/
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py]
            members_order: source
            show_root_heading: true
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_"]

nav:
  - Start:
      - Overview: index.md
      - trajectories.md
      - models.md
      - training.md
      - notebooks.md
      - modes.md
  - How-to guides:
      - residue-frames.md
      - replicas.md
      - unordered.md
      - registration.md
      - frames.md
      - poses.md
      - gpus.md
      - migrating.md
  - Reference:
      - support.md
      - api.md
      - contract.md
      - derivatives.md
      - searches.md
      - command-line.md
      - selections.md
      - pairing.md
      - files.md
      - hardware.md
      - performance.md
  - Method:
      - method.md
      - architecture.md
      - CONTRIBUTING.md
