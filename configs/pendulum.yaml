# A forced, damped pendulum, seen through 64 sines and cosines of its angle.
data:
  class_path: pendulum
