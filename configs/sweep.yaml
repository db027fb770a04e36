# Not a config, but a sweep for Weights & Biases: `wandb sweep configs/sweep.yaml`, then `wandb agent ID`.
project: flare
method: bayes
run_cap: 20
metric: {name: final/val/centred_nrmse_100, goal: minimize}
command: ["${env}", flare, fit, --config, configs/robot.yaml, --config, configs/wandb.yaml, "${args}"]
parameters:
  model.history: {values: [3, 4, 5]}
  tune.formal.learning_rate: {distribution: log_uniform_values, min: 1.0e-4, max: 1.0e-2}
  tune.formal.horizon: {values: [25, 50, 100, 200]}
