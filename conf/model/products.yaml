# This model is a sum of products, in which each factor is a polynomial in one coordinate.
_target_: rfpinn.models.structured.settings.Products
# The rank is the number of products.
rank: auto
# Each factor has this degree.
degree: auto
