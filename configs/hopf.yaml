# A limit cycle with two inputs, seen through 64 cubic polynomials.
data:
  class_path: hopf
