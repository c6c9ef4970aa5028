independent_variables:
- header:
    name: m2
  values:
  - value: 100.0
  - value: 72.27936620446854
  - value: 50.0
  - value: 44.70682426422912
  - value: 27.72063379553146
dependent_variables:
- header:
    name: m1
  values:
  - value: 231.1189915254639
  - value: 255.4412675910629
  - value: 280.8882617772865
  - value: 289.4136485284582
  - value: 300.0
