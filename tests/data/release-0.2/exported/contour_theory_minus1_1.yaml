independent_variables:
- header:
    name: m1
  values:
  - value: 174.49526348167367
  - value: 137.532803881684
  - value: 121.44498757588782
  - value: 116.03920349940005
  - value: 100.0
dependent_variables:
- header:
    name: m2
  values:
  - value: 0.0
  - value: 31.233598059158
  - value: 50.0
  - value: 58.01960174970002
  - value: 68.766401940842
