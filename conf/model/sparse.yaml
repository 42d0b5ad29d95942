# This model is a polynomial in which each term depends on only a few coordinates.
_target_: rfpinn.models.structured.settings.SparsePolynomials
# A term depends on at most this many coordinates.
axes: auto
# A term has at most this total degree.
degree: auto
# If this is true, the polynomial may be multiplied by a factor that vanishes on the boundary of a box or a ball.
bubble: true
