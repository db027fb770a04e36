# A cantilever beam with a force at its tip, filmed from the side.
data:
  class_path: beam
