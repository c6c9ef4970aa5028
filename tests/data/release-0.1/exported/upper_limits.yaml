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
  - value: 0.630068481102981
  - value: 0.9330177011413956
  - value: 1.2246732925073323
  - value: 1.2246732925073323
  - value: 1.5031629171109044
  - value: 1.7670975222140601
  - value: 1.7670975222140601
  - value: 2.0155597741577758
  - value: 2.2480644694818688
- header:
    name: expected -2 sigma limit
  values:
  - value: 0.2347909463533401
  - value: 0.35034857534782243
  - value: 0.4637678155712367
  - value: 0.4637678155712367
  - value: 0.5744415847768422
  - value: 0.6818429160929136
  - value: 0.6818429160929136
  - value: 0.7855338612883456
  - value: 0.8851691987024908
- header:
    name: expected -1 sigma limit
  values:
  - value: 0.31926678381047885
  - value: 0.476306209936815
  - value: 0.6303329050635262
  - value: 0.6303329050635262
  - value: 0.7804996422954151
  - value: 0.9260770839135537
  - value: 0.9260770839135537
  - value: 1.0664658478437907
  - value: 1.2012006992067854
- header:
    name: expected median limit
  values:
  - value: 0.45192012808453785
  - value: 0.6739949219811325
  - value: 0.8915705300987214
  - value: 0.8915705300987214
  - value: 1.1034013897616572
  - value: 1.308429904338992
  - value: 1.308429904338992
  - value: 1.5058030114721943
  - value: 1.694875673275465
- header:
    name: expected +1 sigma limit
  values:
  - value: 0.6463480841965986
  - value: 0.9635115148134881
  - value: 1.2737464539504535
  - value: 1.2737464539504535
  - value: 1.5751813648097477
  - value: 1.866261198610223
  - value: 1.866261198610223
  - value: 2.145768461382763
  - value: 2.4128212222253107
- header:
    name: expected +2 sigma limit
  values:
  - value: 0.8958281944748744
  - value: 1.3345953342734462
  - value: 1.7628847333942406
  - value: 1.7628847333942406
  - value: 2.1779610319825227
  - value: 2.5776192220863963
  - value: 2.5776192220863963
  - value: 2.960204761823374
  - value: 3.3245936938983904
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
