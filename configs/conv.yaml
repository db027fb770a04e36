# Overlay: the paper's convolutional networks, on whole frames.
model:
  encoder: conv
  decoder: conv
  compress: false
