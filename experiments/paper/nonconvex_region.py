"""The two-user region under self-interference, beside its convex hull. The noise is 1."""

from wpcn_jax import reproduce

study = reproduce.Study()
result = reproduce.nonconvex_region(
    study,
    gains=(0.249, 0.025),
    p_avg=100.0,
    peak_ratio=2,
    si=0.03,
)
print(result.save("results/experiments"))
