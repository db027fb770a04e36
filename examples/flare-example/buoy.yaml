# The example's plugins in one fit.
data:
  class_path: buoy
  init_args: {drag: 0.5, train: 20, val: 5, test: 5}
model:
  encoder:
    class_path: recurrent
    init_args: {width: 16}
  decoder: residual
  library: drag
  phases:
    - pretrain
    - class_path: dimension
      init_args: {estimator: gap}
    - structure
    - transfer
    - denoise
    - formal
    - calibrate
