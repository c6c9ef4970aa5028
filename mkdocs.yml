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
  - Contents: index.md
  - First steps:
      - A first limit: first-limit.md
      - A published likelihood: published-likelihood.md
      - A toy study: toy-study.md
      - A differentiable analysis: differentiable-analysis.md
      - Which method to choose: choosing.md
      - Coming from pyhf: from-pyhf.md
      - Coming from Combine: from-combine.md
  - Tasks:
      - Write a model: models.md
      - Fit a mass peak: mass-fits.md
      - Build, edit and combine: workspaces.md
      - From the fit to the paper: paper.md
      - Check a fit: checks.md
      - Draw figures: plots.md
      - Scan signal points: scans.md
      - Train an analysis: training.md
      - Use jit, vmap and grad: transformations.md
      - Add a kind of model: new-models.md
      - Add a calculator: new-calculators.md
  - Methods:
      - Asymptotic results: asymptotics.md
      - Exact sums and toys: exact-and-toys.md
      - Intervals: intervals.md
      - Regions: regions.md
      - Power and coverage: power-and-coverage.md
      - Bayesian results: bayes.md
      - δ(s) and φ(s): densities.md
      - The look-elsewhere effect: look-elsewhere.md
      - Several minima: several-minima.md
  - Reference:
      - Python names: reference.md
      - Command line: command-line.md
      - What goes with what: combinations.md
      - The binned likelihood: binned-models.md
      - pyhf's JSON: histfactory.md
      - Datacards: datacards.md
      - XML and HS3: other-formats.md
      - RooWorkspaces: rooworkspaces.md
      - Stored results: formats.md
      - Performance: performance.md
      - Reliability: reliability.md
      - Design: design.md
      - Contributing: contributing.md
