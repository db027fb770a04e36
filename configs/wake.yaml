# The wake of a cylinder that is shaken across a stream, filmed as vorticity.
data:
  class_path: wake
model:
  # Cubic terms are what limits the growth of shedding.
  library: {class_path: polynomial, init_args: {degree: 3}}
tune:
  structure: {parsimony: 0.2, direct_inputs: false}
