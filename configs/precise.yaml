# Overlay: for data without noise, the last digits at the price of more terms. Gradient phases would only lose them.
model:
  phases: [pretrain, dimension, structure, calibrate]
tune:
  structure: {enough: 0.001}
