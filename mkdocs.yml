site_name: jaxlimits
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Models:
      - models.md
      - histfactory.md
      - from-pyhf.md
  - Methods:
      - asymptotics.md
      - exact-and-toys.md
      - power-and-coverage.md
      - intervals.md
      - bayes.md
      - densities.md
  - Using it:
      - checks.md
      - plots.md
      - transformations.md
      - scans.md
      - command-line.md
  - Reference:
      - reference.md
      - combinations.md
      - formats.md
      - performance.md
      - reliability.md
      - design.md
