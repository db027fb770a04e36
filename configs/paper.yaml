# Overlay: the paper's plain recipe. Perceptrons on the raw channels, squared losses, and about 300,000 steps.
model:
  encoder: mlp
  decoder: mlp
  compress: false
  phases:
    - class_path: pretrain
      init_args: &plain {epochs: 200, steps: 80, batch_size: 8, horizon: 50, learning_rate: 1.0e-3, root: false}
    - class_path: dimension
      init_args: *plain
    - class_path: formal
      init_args:
        <<: *plain
        epochs: 3000
        patience: null
        samples: 51
        reconstruction: 1.0
        rollout: 1.0e-2
        latent: 1.0e-3
        equation: 1.0e-4
        l1: 1.0e-5
        threshold: 0.02
        prune_every: 100
    - class_path: post
      init_args: {<<: *plain, epochs: 500, patience: null, samples: 51}
