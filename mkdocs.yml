site_name: b2l_jax
site_description: Bayesian inference for dynamic signed networks, in JAX
theme:
  name: material
  font: false
  features: [content.code.copy]
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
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
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
nav:
  - Getting started: index.md
  - Your data: data.md
  - Formats: formats.md
  - Backbones: backbone.md
  - The model: model.md
  - Strength: strength.md
  - Missing dyads: missing.md
  - Terms: terms.md
  - Choosing a method: methods.md
  - Findings: findings.md
  - When a model does not fit: troubleshooting.md
  - After the fit: analysis.md
  - Saving and loading: saving.md
  - Simulation studies: studies.md
  - Composing the core: compose.md
  - NumPyro: numpyro.md
  - Cores and GPUs: devices.md
  - Clusters: clusters.md
  - Performance: performance.md
  - Coming from R: from-r.md
  - Our results and the paper's: paper.md
  - API: api.md
  - Architecture: architecture.md
