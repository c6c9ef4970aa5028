comment: Made with jaxlimits; format version 1.
---
name: Upper limits
description: Upper limits on the signal strength at 95% CL (CLs). A dash marks a value
  that is infinite or could not be computed.
keywords:
- name: phrases
  values:
  - Limits
data_file: upper_limits.yaml
---
name: CLs
description: CLs of the signal strength 1. A dash marks a value that is infinite or
  could not be computed.
keywords:
- name: phrases
  values:
  - Limits
data_file: cls.yaml
---
name: Contour observed 1
description: Part 1 of the observed exclusion contour at 95% CL (CLs).
keywords:
- name: phrases
  values:
  - Limits
data_file: contour_observed_1.yaml
---
name: Contour minus2 1
description: Part 1 of the expected -2 sigma exclusion contour at 95% CL (CLs).
keywords:
- name: phrases
  values:
  - Limits
data_file: contour_minus2_1.yaml
---
name: Contour minus1 1
description: Part 1 of the expected -1 sigma exclusion contour at 95% CL (CLs).
keywords:
- name: phrases
  values:
  - Limits
data_file: contour_minus1_1.yaml
---
name: Contour median 1
description: Part 1 of the expected median exclusion contour at 95% CL (CLs).
keywords:
- name: phrases
  values:
  - Limits
data_file: contour_median_1.yaml
---
name: Contour plus1 1
description: Part 1 of the expected +1 sigma exclusion contour at 95% CL (CLs).
keywords:
- name: phrases
  values:
  - Limits
data_file: contour_plus1_1.yaml
---
name: Contour theory_minus1 1
description: Part 1 of the observed (theory -1 sigma) exclusion contour at 95% CL
  (CLs).
keywords:
- name: phrases
  values:
  - Limits
data_file: contour_theory_minus1_1.yaml
---
name: Contour theory_plus1 1
description: Part 1 of the observed (theory +1 sigma) exclusion contour at 95% CL
  (CLs).
keywords:
- name: phrases
  values:
  - Limits
data_file: contour_theory_plus1_1.yaml
