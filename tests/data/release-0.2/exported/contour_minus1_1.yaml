independent_variables:
- header:
    name: m1
  values:
  - value: 278.69474035900873
  - value: 257.78039342732234
  - value: 228.52784061770151
  - value: 200.0
  - value: 187.72655860743154
  - value: 178.69474035900868
dependent_variables:
- header:
    name: m2
  values:
  - value: 0.0
  - value: 28.890196713661183
  - value: 50.0
  - value: 75.92994631941903
  - value: 93.86327930371577
  - value: 100.0
