# A two-storey steel frame: one ground acceleration sways 18 joints.
data:
  class_path: frame
