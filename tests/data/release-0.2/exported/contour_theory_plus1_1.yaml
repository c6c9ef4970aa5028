independent_variables:
- header:
    name: m1
  values:
  - value: 209.15712131374744
  - value: 206.75040795905613
  - value: 200.0
  - value: 164.14797759654795
  - value: 147.97775998260946
  - value: 109.15712131374745
dependent_variables:
- header:
    name: m2
  values:
  - value: 0.0
  - value: 3.375203979528073
  - value: 8.178695602531855
  - value: 50.0
  - value: 73.98887999130473
  - value: 100.0
