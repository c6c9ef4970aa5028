independent_variables:
- header:
    name: m2
  values:
  - value: 100.0
  - value: 82.44080680426497
  - value: 50.0
  - value: 27.82759408465429
  - value: 12.505182028880387
  - value: 0.0
dependent_variables:
- header:
    name: m1
  values:
  - value: 132.6973960439188
  - value: 164.88161360852993
  - value: 182.67723164037733
  - value: 200.0
  - value: 225.01036405776077
  - value: 232.69739604391881
