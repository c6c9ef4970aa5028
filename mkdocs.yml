site_name: jaxlimits
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  # Anchors keep Greek letters, as on GitHub.
  - toc: {slugify: !!python/name:markdown.extensions.toc.slugify_unicode }
hooks: [docs/reference.py]
exclude_docs: |
  *.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/reference.py:ExampleSections]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            inherited_members: [model]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Models:
      - models.md
      - mass-fits.md
      - workspaces.md
      - new-models.md
      - histfactory.md
      - other-formats.md
      - from-pyhf.md
      - from-combine.md
  - Methods:
      - asymptotics.md
      - exact-and-toys.md
      - power-and-coverage.md
      - intervals.md
      - regions.md
      - several-minima.md
      - look-elsewhere.md
      - bayes.md
      - densities.md
  - Using it:
      - paper.md
      - checks.md
      - plots.md
      - transformations.md
      - training.md
      - scans.md
      - command-line.md
  - Reference:
      - reference.md
      - combinations.md
      - new-calculators.md
      - formats.md
      - performance.md
      - reliability.md
      - design.md
