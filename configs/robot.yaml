# A Franka Emika Panda arm: four joint commands move 35 markers.
data:
  class_path: robot
