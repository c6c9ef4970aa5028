independent_variables:
- header:
    name: m2
  values:
  - value: 57.28307714749646
  - value: 53.51707986293955
  - value: 49.99999999999999
  - value: 42.71692285250354
  - value: 0.0
dependent_variables:
- header:
    name: m1
  values:
  - value: 100.0
  - value: 107.0341597258791
  - value: 108.92431150597756
  - value: 114.56615429499293
  - value: 170.02358416976534
