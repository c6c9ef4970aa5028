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
  - value: 0.0010749065788721922
  - value: 0.03380699214606515
  - value: 0.12207340890257663
  - value: 0.12207340890257663
  - value: 0.2259749314043079
  - value: 0.3186571475254451
  - value: 0.3186571475254451
  - value: 0.393940769776019
  - value: 0.4533445813265394
- header:
    name: expected -2 sigma CLs
  values:
  - value: 3.66590272108464e-08
  - value: 3.137576070077526e-05
  - value: 0.0006360866100468677
  - value: 0.0006360866100468677
  - value: 0.003356393567975077
  - value: 0.009505097471316453
  - value: 0.009505097471316453
  - value: 0.019260332263206177
  - value: 0.03197503763313075
- header:
    name: expected -1 sigma CLs
  values:
  - value: 1.5682758893355616e-06
  - value: 0.000418680035223098
  - value: 0.0046152444391175974
  - value: 0.0046152444391175974
  - value: 0.01678564461609946
  - value: 0.03704475949989756
  - value: 0.03704475949989756
  - value: 0.0628396725026595
  - value: 0.09138131108709191
- header:
    name: expected median CLs
  values:
  - value: 5.643920880247534e-05
  - value: 0.004785756765553737
  - value: 0.02913652583042818
  - value: 0.02913652583042818
  - value: 0.07400061962080955
  - value: 0.1286557302512742
  - value: 0.1286557302512742
  - value: 0.18434967885720133
  - value: 0.2365961922285007
- header:
    name: expected +1 sigma CLs
  values:
  - value: 0.001466763898990094
  - value: 0.040762072769223216
  - value: 0.14105442411783334
  - value: 0.14105442411783334
  - value: 0.25644094063371264
  - value: 0.3586311646336743
  - value: 0.3586311646336743
  - value: 0.4417358325265109
  - value: 0.5077444762418789
- header:
    name: expected +2 sigma CLs
  values:
  - value: 0.02181606264821467
  - value: 0.21058215565859964
  - value: 0.4378970401552412
  - value: 0.4378970401552412
  - value: 0.5980955442239514
  - value: 0.7005280625891391
  - value: 0.7005280625891391
  - value: 0.7668186059513212
  - value: 0.8113402656027658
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
