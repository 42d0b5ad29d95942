_target_: rfpinn.models.structured.settings.Products
rank: auto    # the number of products
degree: auto  # of each factor
