"""Figure 6: full against half duplex. ``gains`` are H_1 and H_2; the noise is 1."""

from wpcn_jax import reproduce

study = reproduce.Study()
result = reproduce.duplex_regions(
    study,
    gains=(0.249, 0.025),
    p_avg=100.0,
    peak_ratios=(2, 5, float("inf")),
)
print(result.save("results/experiments"))
