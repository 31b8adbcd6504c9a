"""`jt.learn`: a design model whose form is learned from the measured units."""
