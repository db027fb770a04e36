# A tumbling rigid body with three inputs, seen through 64 quadratic polynomials.
data:
  class_path: rigid_body
