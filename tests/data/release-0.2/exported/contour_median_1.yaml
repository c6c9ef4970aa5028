independent_variables:
- header:
    name: m1
  values:
  - value: 192.55322744900067
  - value: 181.85380852639253
  - value: 146.5986405747025
  - value: 134.7365272907918
  - value: 100.0
dependent_variables:
- header:
    name: m2
  values:
  - value: 0.0
  - value: 9.073095736803726
  - value: 50.0
  - value: 67.3682636453959
  - value: 90.92690426319626
