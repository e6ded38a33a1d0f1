# A neural policy for a 60-day swing on gas with 15 rights.
seed_everything: 0
model:
  class_path: ExercisePolicy
  init_args:
    market:
      class_path: SpotModel
      init_args:
        process: {class_path: OUNTS, init_args: {b: 20, alpha: 0.5, kappa: 0.02, sigma: 1.2, theta: 0.5}}
        forward_curve: 20
    contract:
      class_path: Swing
      init_args:
        strike: 20
        times: {class_path: Schedule, init_args: {end: 60/365, every: day}}
        max_rights: 15
data: {batch_size: 512, steps_per_epoch: 100, val_steps: 10, test_steps: 1000}
trainer: {max_epochs: 6, default_root_dir: runs/swing_policy}
