_target_: rfpinn.models.structured.settings.SparsePolynomials
axes: auto    # coordinates in one term
degree: auto  # total degree of one term
bubble: true  # allow a factor that vanishes on the boundary of a box or a ball
