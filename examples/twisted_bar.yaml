# The field phi is Prandtl's stress function for a bar under torsion.
# The bar's elliptic cross-section is given by an inequality, and rotated by 30 degrees.
domain: {x: [-2.5, 2.5], y: [-2.5, 2.5]}
shapes: {section: {formula: x^2/4 + y^2 < 1, rotate: 30}}
geometry: section
fields: [phi]
equations: [-lap(phi) = 2]
conditions: [phi = 0 on boundary]
outputs:
  stiffness: 2*integral(phi)
  peak_shear: maximum(norm(grad(phi)))
