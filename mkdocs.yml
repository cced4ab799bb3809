site_name: jaxfw
site_description: Frank-Wolfe methods for JAX
theme: readthedocs

nav:
  - Start here:
      - index.md
      - constraints.md
      - sharp-edges.md
      - gallery.md
  - Regions:
      - oracles.md
      - polytopes.md
      - low-rank.md
  - Solving:
      - transformations.md
      - long-runs.md
      - scaling.md
      - learning.md
      - problem-forms.md
      - methods.md
      - extending.md
  - Applications:
      - applications.md
      - experiment-design.md
      - traffic.md
      - matching.md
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
