# A forced Van der Pol oscillator, filmed as a sliding spot.
data:
  class_path: vdp
