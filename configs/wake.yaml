# The wake of a cylinder that is shaken across a stream, filmed as vorticity.
data:
  class_path: wake
model:
  # Cubic terms are what limits the growth of shedding. Fitted to two periods, they need walls to hold for twenty.
  library: {class_path: polynomial, init_args: {degree: 3}}
  phases: [pretrain, dimension, structure, transfer, formal, post, confine, calibrate]
tune:
  structure: {parsimony: 0.3, direct_inputs: false}
