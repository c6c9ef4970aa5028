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
    name: observed limit
  values:
  - value: 0.551423339556939
  - value: 0.8137230490825027
  - value: 1.064348023169381
  - value: 1.064348023169381
  - value: 1.3018504548064511
  - value: 1.5252634167434436
  - value: 1.5252634167434436
  - value: 1.7340293179234054
  - value: 1.9280925551063615
- header:
    name: expected -2 sigma limit
  values:
  - value: 0.2784103529624884
  - value: 0.4145320724099363
  - value: 0.5471114207879993
  - value: 0.5471114207879993
  - value: 0.6752115572388813
  - value: 0.798071758434791
  - value: 0.798071758434791
  - value: 0.9151180009891462
  - value: 1.0259600696132194
- header:
    name: expected -1 sigma limit
  values:
  - value: 0.3786060075379876
  - value: 0.5635569876347083
  - value: 0.7435207323910212
  - value: 0.7435207323910212
  - value: 0.9171963285479721
  - value: 1.0835406378880599
  - value: 1.0835406378880599
  - value: 1.2417808856887318
  - value: 1.3914072522111558
- header:
    name: expected median limit
  values:
  - value: 0.5359680337186482
  - value: 0.7974340572130951
  - value: 1.051461339642572
  - value: 1.051461339642572
  - value: 1.2961532172691606
  - value: 1.5300203985504373
  - value: 1.5300203985504373
  - value: 1.7519934679142968
  - value: 1.961403350274938
- header:
    name: expected +1 sigma limit
  values:
  - value: 0.7666551290306517
  - value: 1.1399019029809232
  - value: 1.501716795231742
  - value: 1.501716795231742
  - value: 1.8492875270989455
  - value: 2.1804782102676774
  - value: 2.1804782102676774
  - value: 2.493831620964269
  - value: 2.788518210967945
- header:
    name: expected +2 sigma limit
  values:
  - value: 1.0627184855866942
  - value: 1.57874590461609
  - value: 2.0775368746258347
  - value: 2.0775368746258347
  - value: 2.55505737417244
  - value: 3.0083850550889255
  - value: 3.0083850550889255
  - value: 3.4356731910426985
  - value: 3.836030015712892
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
