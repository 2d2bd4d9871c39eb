site_name: hybridqml
theme:
  name: readthedocs
  highlightjs: true
nav:
  - index.md
  - own-circuits.md
  - overlap.md
  - layerwise.md
  - schedulers.md
  - trainers.md
  - solver.md
  - layers.md
  - structured.md
  - binary-networks.md
  - pca.md
  - backends.md
  - devices.md
  - comparisons.md
  - files.md
  - quantum.md
  - benchmarks.md
  - papers.md
  - architecture.md
  - api.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
