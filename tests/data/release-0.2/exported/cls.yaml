independent_variables:
- header:
    name: m1
  values:
  - value: 100.0
  - value: 100.0
  - value: 100.0
  - value: 200.0
  - value: 200.0
  - value: 200.0
  - value: 300.0
  - value: 300.0
  - value: 300.0
- header:
    name: m2
  values:
  - value: 0.0
  - value: 50.0
  - value: 100.0
  - value: 0.0
  - value: 50.0
  - value: 100.0
  - value: 0.0
  - value: 50.0
  - value: 100.0
dependent_variables:
- header:
    name: observed CLs
  values:
  - value: 0.0006575024767899293
  - value: 0.017312450946281928
  - value: 0.06469343997469641
  - value: 0.06469343997469641
  - value: 0.12736584555463262
  - value: 0.19019131894456465
  - value: 0.19019131894456465
  - value: 0.24669375363461596
  - value: 0.29533984113036943
- header:
    name: expected -2 sigma CLs
  values:
  - value: 1.0227641845487152e-06
  - value: 0.00021837159502413123
  - value: 0.002394295932262141
  - value: 0.002394295932262141
  - value: 0.009017344537537083
  - value: 0.020695991904099317
  - value: 0.020695991904099317
  - value: 0.03636538260090205
  - value: 0.05448227770329348
- header:
    name: expected -1 sigma CLs
  values:
  - value: 2.5344325695281796e-05
  - value: 0.0019839528997337543
  - value: 0.012945655404359003
  - value: 0.012945655404359003
  - value: 0.03560245653596842
  - value: 0.06628426630478212
  - value: 0.06628426630478212
  - value: 0.10042215628472619
  - value: 0.13480557118758513
- header:
    name: expected median CLs
  values:
  - value: 0.0005320834998136278
  - value: 0.015581978129345612
  - value: 0.061516703109693156
  - value: 0.061516703109693156
  - value: 0.12518372275056686
  - value: 0.19107789054365937
  - value: 0.19107789054365937
  - value: 0.2517537989980109
  - value: 0.3049396011331583
- header:
    name: expected +1 sigma CLs
  values:
  - value: 0.008163851833074267
  - value: 0.09272457673846575
  - value: 0.22846152286455293
  - value: 0.22846152286455293
  - value: 0.3528724051946134
  - value: 0.4507909263926484
  - value: 0.4507909263926484
  - value: 0.5252558427192003
  - value: 0.5820079051887976
- header:
    name: expected +2 sigma CLs
  values:
  - value: 0.07325504141699203
  - value: 0.3456311877831768
  - value: 0.5646564525617122
  - value: 0.5646564525617122
  - value: 0.6954375428077925
  - value: 0.7733135996089554
  - value: 0.7733135996089554
  - value: 0.8221232264136942
  - value: 0.8544355390742508
- header:
    name: point name
  values:
  - value: p_100_0
  - value: p_100_50
  - value: p_100_100
  - value: p_200_0
  - value: p_200_50
  - value: p_200_100
  - value: p_300_0
  - value: p_300_50
  - value: p_300_100
