independent_variables:
- header:
    name: m1
  values:
  - value: 139.52215758056215
  - value: 100.0
dependent_variables:
- header:
    name: m2
  values:
  - value: 0.0
  - value: 33.49441979982792
