"""Figure 5: the two-user region per peak power. ``gains`` are H_1 and H_2; the noise is 1."""

from wpcn_jax import reproduce

study = reproduce.Study()
result = reproduce.peak_regions(
    study,
    gains=(0.249, 0.025),
    p_avg=100.0,
    peak_ratios=(2, 5, 10, float("inf")),
)
print(result.save("results/experiments"))
