independent_variables:
- header:
    name: m2
  values:
  - value: 15.362374978064935
  - value: 0.0
dependent_variables:
- header:
    name: m1
  values:
  - value: 100.0
  - value: 120.02649918247371
