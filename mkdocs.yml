site_name: hybridqml
theme:
  name: readthedocs
  highlightjs: true
nav:
  - index.md
  - Tutorial:
      - 1. Train a circuit: notebooks/01-train-a-circuit.ipynb
      - 2. Train a hybrid model: notebooks/02-train-a-hybrid-model.ipynb
      - 3. Read digits with 16 qubits: notebooks/03-read-digits-with-16-qubits.ipynb
      - 4. A molecule on a budget: notebooks/04-molecule-on-a-budget.ipynb
      - 5. Noise and devices: notebooks/05-noise-and-devices.ipynb
      - 6. Rates for any model: notebooks/06-rates-for-any-model.ipynb
      - 7. The thesis's scheduler: notebooks/07-schedule-a-regression.ipynb
      - 8. A rule of your own: notebooks/08-write-your-own-rule.ipynb
      - 9. HHL, stage by stage: notebooks/09-hhl-stage-by-stage.ipynb
      - 10. Regression by HHL: notebooks/10-regression-by-hhl.ipynb
      - 11. Structured systems: notebooks/11-structured-systems.ipynb
      - 12. Grover search: notebooks/12-train-by-grover-search.ipynb
      - 13. Quantum PCA: notebooks/13-quantum-pca.ipynb
  - Train a circuit:
      - own-circuits.md
      - minimize.md
      - overlap.md
      - noise.md
      - comparisons.md
      - commands.md
  - Go to hardware:
      - hardware.md
      - backends.md
      - devices.md
  - Schedule a network:
      - layerwise.md
      - schedulers.md
      - trainers.md
      - rules.md
      - files.md
  - Solve a system:
      - solver.md
      - layers.md
      - structured.md
  - The papers' systems:
      - binary-networks.md
      - pca.md
      - papers.md
  - Reference:
      - quantum.md
      - benchmarks.md
      - glossary.md
      - architecture.md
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
