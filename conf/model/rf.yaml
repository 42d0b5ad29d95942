_target_: rfpinn.models.random_features.RandomFeatures
features: auto
sigma: auto        # standard deviation of the frequencies, in the user's units
kernel: auto       # band, gaussian or laplace; gaussian once sigma is given
feature_map: auto  # cosine, or fourier for cosine and sine pairs
patches: true      # allow polynomials on patches when tol needs them
