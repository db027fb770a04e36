# The forced, damped pendulum, seen through the first 32 harmonics of its angle.
data:
  class_path: pendulum
  init_args:
    harmonics: true
