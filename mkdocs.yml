site_name: hybridqml
theme:
  name: readthedocs
  highlightjs: true
nav:
  - index.md
  - Tutorial:
      - 1. Train a circuit: notebooks/7-variational.ipynb
      - 2. Train a hybrid model: notebooks/9-hybrid-model.ipynb
      - 3. Read digits with 16 qubits: notebooks/11-digits.ipynb
      - 4. A molecule on a budget: notebooks/12-molecule.ipynb
      - 5. Rates for any model: notebooks/0-any-model.ipynb
      - 6. The thesis's scheduler: notebooks/1-scheduler.ipynb
      - 7. A rule of your own: notebooks/8-own-rule.ipynb
      - 8. HHL, stage by stage: notebooks/2-hhl.ipynb
      - 9. Regression by HHL: notebooks/3-regression.ipynb
      - 10. Structured systems: notebooks/6-structured.ipynb
      - 11. Noise and devices: notebooks/10-noise-and-devices.ipynb
      - 12. Grover search: notebooks/4-edge-detector.ipynb
      - 13. Quantum PCA: notebooks/5-pca.ipynb
  - Guides:
      - own-circuits.md
      - minimize.md
      - noise.md
      - hardware.md
      - overlap.md
      - layerwise.md
      - schedulers.md
      - trainers.md
      - comparisons.md
      - solver.md
      - layers.md
      - structured.md
      - backends.md
      - devices.md
      - binary-networks.md
      - pca.md
      - commands.md
      - files.md
  - Explanation:
      - quantum.md
      - rules.md
      - papers.md
      - architecture.md
  - Reference:
      - glossary.md
      - benchmarks.md
      - api.md
hooks:
  - scripts/mkdocs_hooks.py
watch:
  - notebooks
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      execute: false
      cache: false
      ignore_h1_titles: true
      include_source: true
      no_prompt: true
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
