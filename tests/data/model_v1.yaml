format: torchfgmc-model
version: 1
notes: {source: made up}
model:
  class_path: torchfgmc.SpotModel
  init_args:
    process:
    - class_path: torchfgmc.GaussianOU
      init_args: {b: 4.0, sigma: 0.5}
    - class_path: torchfgmc.OUNTS
      init_args: {b: 20.0, alpha: 0.5, kappa: 0.02, sigma: 1.2, theta: 0.5}
    forward_curve:
      class_path: torchfgmc.ForwardCurve
      init_args:
        times: ['2027-01-01', '2028-01-01']
        prices: [30.0, 35.0]
        interpolation: linear
        valuation_date: '2027-01-01'
    rate: 0.03
    form: log
    x0: [0.1, 0.0]
    valuation_date: '2027-01-01'
