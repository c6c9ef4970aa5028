independent_variables:
- header:
    name: m1
  values:
  - value: 300.0
  - value: 289.79685599633353
dependent_variables:
- header:
    name: m2
  values:
  - value: 88.79183770994707
  - value: 100.0
