format: torchfgmc-model
version: 1
curve_is_historical: true
model:
  class_path: torchfgmc.SpotModel
  init_args:
    process:
    - class_path: torchfgmc.SeasonalOU
      init_args:
        process:
          class_path: torchfgmc.GaussianOU
          init_args: {b: 3.912547824600475, sigma: 0.2241408234509485}
        activity:
          class_path: torchfgmc.Profile
          init_args:
            by: weekday
            values: [1.0, 1.0, 1.0, 1.0, 1.0, 1.2764264519669335, 1.2764264519669335]
    - class_path: torchfgmc.SeasonalOU
      init_args:
        process:
          class_path: torchfgmc.OUNTS
          init_args: {b: 15.0, alpha: 0.5, kappa: 0.009939744350090145, sigma: 0.8682801345832173, theta: 2.725669748220296}
        activity:
          class_path: torchfgmc.Profile
          init_args:
            by: weekday
            values: [1.0, 1.0, 1.0, 1.0, 1.0, 1.2764264519669335, 1.2764264519669335]
    forward_curve:
      class_path: torchfgmc.ForwardCurve
      init_args:
        times:
          class_path: torchfgmc.Schedule
          init_args: {end: '2026-04-02', start: '2025-12-31', every: day}
        prices: [45.7, 45.2053, 44.7977, 44.4888, 44.227, 44.0204, 43.7117, 43.3103, 42.9233, 42.6156, 42.3985,
          42.2234, 42.0983, 41.8729, 41.5556, 41.2491, 41.0159, 40.8673, 40.7568, 40.6925, 40.5289, 40.274, 40.0271,
          39.849, 39.7511, 39.6883, 39.6687, 39.5506, 39.3415, 39.1381, 39.0002, 38.9392, 38.911, 38.9237, 38.8383,
          38.6619, 38.4897, 38.3803, 38.3452, 38.3412, 38.3763, 38.3135, 38.1596, 38.0085, 37.9184, 37.9004, 37.9121,
          37.9615, 37.9131, 37.7734, 37.6356, 37.557, 37.5489, 37.5695, 37.6265, 37.5856, 37.4536, 37.3224, 37.2491,
          37.2451, 37.2687, 37.3277, 37.289, 37.159, 37.0293, 36.9564, 36.9516, 36.9735, 37.03, 36.989, 36.857,
          36.7246, 36.6482, 36.6387, 36.6554, 36.7058, 36.6591, 36.5219, 36.384, 36.3011, 36.2843, 36.293, 36.3349,
          36.2803, 36.1358, 35.9905, 35.8995, 35.8736, 35.8727, 35.9044, 35.8407, 35.6881, 35.5346]
        interpolation: step
        valuation_date: '2025-12-31'
        end: '2026-04-03'
    rate: 0.0
    form: log
    x0: [0.0, 0.0]
    valuation_date: '2025-12-31'
