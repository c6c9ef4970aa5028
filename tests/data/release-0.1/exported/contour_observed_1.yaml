independent_variables:
- header:
    name: m2
  values:
  - value: 63.781937022328854
  - value: 56.73679590757892
  - value: 50.0
  - value: 36.21806297767114
  - value: 0.0
dependent_variables:
- header:
    name: m1
  values:
  - value: 100.0
  - value: 113.47359181515785
  - value: 116.99058821261372
  - value: 127.56387404465771
  - value: 174.7814330084149
