# @package _global_
# Verwer's model (1994) of air pollution, with six initial concentrations uncertain by a factor of
# three. Its rate constants span fifteen decades.
# Equation: 25 reactions of 20 species, such as NO + O₃ → NO₂, by mass action
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.kinetics.pollu}
domain:  # in ppm
  NO_0: {log: [0.2 / 3, 0.2 * 3]}
  O3_0: {log: [0.04 / 3, 0.04 * 3]}
  HCHO_0: {log: [0.1 / 3, 0.1 * 3]}
  CO_0: {log: [0.3 / 3, 0.3 * 3]}
  ALD_0: {log: [0.01 / 3, 0.01 * 3]}
  SO2_0: {log: [0.007 / 3, 0.007 * 3]}
initial:
  NO2: 0
  "NO": NO_0
  O3P: 0
  O3: O3_0
  HO2: 0
  OH: 0
  HCHO: HCHO_0
  CO: CO_0
  ALD: ALD_0
  MEO2: 0
  C2O3: 0
  CO2: 0
  PAN: 0
  CH3O: 0
  HNO3: 0
  O1D: 0
  SO2: SO2_0
  SO4: 0
  NO3: 0
  N2O5: 0
t_end: 60  # minutes
rtol: 5.0e-3
# Whatever rtol is, errors are relative down to a millionth of each state's largest value.
# With rtol=null, give atol too.
atol:
  NO2: ${rtol} * 1e-7
  "NO": ${rtol} * 6e-7
  O3P: ${rtol} * 1e-14
  O3: ${rtol} * 1e-7
  HO2: ${rtol} * 1e-11
  OH: ${rtol} * 2e-12
  HCHO: ${rtol} * 3e-7
  CO: ${rtol} * 9e-7
  ALD: ${rtol} * 3e-8
  MEO2: ${rtol} * 5e-13
  C2O3: ${rtol} * 3e-13
  CO2: ${rtol} * 9e-9
  PAN: ${rtol} * 5e-9
  CH3O: ${rtol} * 3e-10
  HNO3: ${rtol} * 2e-8
  O1D: ${rtol} * 9e-23
  SO2: ${rtol} * 2e-8
  SO4: ${rtol} * 5e-10
  NO3: ${rtol} * 4e-11
  N2O5: ${rtol} * 1e-9
