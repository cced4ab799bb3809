site_name: jaxfw
site_description: Frank-Wolfe methods for JAX
theme: readthedocs

nav:
  - Start here:
      - index.md
      - oracles.md
      - sharp-edges.md
  - Solving:
      - transformations.md
      - long-runs.md
      - methods.md
      - step-sizes.md
      - extending.md
      - scaling.md
  - Kinds of problem:
      - polytopes.md
      - low-rank.md
      - symmetry.md
      - problem-forms.md
      - integer.md
      - optax.md
      - layers.md
  - Applications:
      - applications.md
      - design.md
      - traffic.md
      - matching.md
      - bell.md
      - herding.md
      - vanishing.md
      - explain.md
  - Reference:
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
