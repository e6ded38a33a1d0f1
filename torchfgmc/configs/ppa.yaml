# A year of solar output bought at a fixed price, and the futures that hedge it, under a fit to the simulated sample.
# For your own files, give calibrate: prices.csv, columns: [power=Price, solar=meter.csv], and the timezone.
model: {calibrate: sample-table, columns: [power, solar], volumes: [solar]}
curve:  # or a file of quotes for each, as in power: {file: base.csv, peak: peak.csv}
  power:
    Q1-26: 92
    Q2-26: 68
    Q3-26: 74
    Q4-26: 90
    peak: {Q1-26: 102, Q2-26: 60, Q3-26: 67, Q4-26: 102}
contract:
  class_path: PPA
  init_args:
    times: {period: Cal-26, every: hour}
    volume: solar
    share: 0.001  # the sample's output is a whole country's
    price: 70
    negative_prices: curtailed
    payment_date: {class_path: PaymentLag, init_args: {months: 1, day: 20}}
engine: {class_path: MonteCarlo, init_args: {n_paths: 1000, seed: 0}}
