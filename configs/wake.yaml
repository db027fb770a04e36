# The wake of a cylinder that is shaken across a stream, filmed as vorticity.
data:
  class_path: wake
