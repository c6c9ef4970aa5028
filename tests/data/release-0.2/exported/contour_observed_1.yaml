independent_variables:
- header:
    name: m1
  values:
  - value: 190.51687716547522
  - value: 176.77356543194696
  - value: 143.86584498282477
  - value: 132.80828267505
  - value: 100.0
dependent_variables:
- header:
    name: m2
  values:
  - value: 0.0
  - value: 11.613217284026511
  - value: 50.0
  - value: 66.404141337525
  - value: 88.38678271597348
