# The two-storey steel frame with Bouc-Wen links that yield.
data:
  class_path: frame
  init_args:
    hysteretic: true
