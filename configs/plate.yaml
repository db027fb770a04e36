# A thin plate: two heaters raise 100 temperatures.
data:
  class_path: plate
