site_name: jaxfw
site_description: Frank-Wolfe methods for JAX
theme: readthedocs

nav:
  - index.md
  - methods.md
  - oracles.md
  - step-sizes.md
  - transformations.md
  - optax.md
  - problem-forms.md
  - low-rank.md
  - integer.md
  - design.md
  - traffic.md
  - applications.md
  - scaling.md
  - long-runs.md
  - extending.md
  - sharp-edges.md
  - frankwolfe-jl.md
  - benchmarks.md
  - architecture.md
  - api.md

validation:
  omitted_files: warn
  anchors: warn

exclude_docs: "*.py*"

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: __all__
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
