"""Repeated draws from known models."""

import numpy as np

import xrlattice as xl
from benchmarks.fields import GRASS, NEAR_LIMIT, SECOND_ORDER, SMOOTH, excess_deviance, gaps, hide

MODELS = {"grass": GRASS, "CAR near its limit": NEAR_LIMIT, "power 2": SMOOTH}


def draws(model, side, kind, share, count):
    for seed in range(count):
        yield hide(model.simulate((side, side), seed=seed), gaps(kind, (side, side), share, seed))


def efficiency():
    """Excess deviance on 128² with 30% gaps, over 20 draws. An ideal fit gets P."""
    covered = []
    for name, model in MODELS.items():
        means = []
        for kind in ("none", "cloud", "scatter"):
            fits = [data.lattice.fit(model.family) for data in draws(model, 128, kind, 0.3, 20)]
            means.append(
                f"{kind} "
                f"{np.mean([excess_deviance(model, fit.model, (128, 128)) for fit in fits]):.1f}"
            )
            covered += [
                (abs(fit.params - np.append(model.params, 0)) < 1.96 * fit.std_errors).values
                for fit in fits
            ]
        yield f"{name}, P = {model.params.size}: {', '.join(means)}"
    yield f"95% intervals cover {np.concatenate(covered).mean():.3f}"


def inverse_correlations():
    """The worst error at lags up to 2, and of the interpolation variance, on 256² over 5 draws."""
    for name in ("grass", "power 2"):
        model = MODELS[name]
        for kind, share in (("none", 0), ("cloud", 0.2), ("scatter", 0.3)):
            errors, ratios = [], []
            for data in draws(model, 256, kind, share, 5):
                errors.append(
                    abs(data.lattice.inverse_correlation(2).estimate - model.inverse_correlation(2))
                    .max()
                    .item()
                )
                ratios.append(
                    data.lattice.determinism().interpolation_variance.item()
                    / model.interpolation_variance
                )
            yield (
                f"{name}, {kind}: {' '.join(f'{e:.3f}' for e in errors)}; variance off by at most "
                f"{np.abs(np.subtract(ratios, 1)).max():.1%}"
            )
    found = (
        xl.Model(xl.Noise())
        .simulate((128, 128), n=40, seed=0)
        .lattice.inverse_correlation()
        .sel(lag_y=slice(1, None))
    )
    yield (
        "on white noise, 95% intervals cover "
        f"{(abs(found.estimate) <= 1.96 * found.std_error).mean().item():.3f}"
    )


def diagnostics():
    """How often `diagnose` rejects at the level 0.05, over 200 draws of 128²."""
    data = SECOND_ORDER.simulate((128, 128), n=200, seed=0)
    for name, family in {"the true CAR(2)": xl.CAR(2), "a CAR(1)": xl.CAR(1)}.items():
        yield f"{name}: {(data.lattice.diagnose(family).p_value < 0.05).mean().item():.3f}"
    cloudy = SMOOTH.simulate((128, 128), n=200, seed=0).where(~gaps("cloud", (128, 128), 0.2))
    yield (
        "the true power 2 under cloud: "
        f"{(cloudy.lattice.diagnose(SMOOTH.family).p_value < 0.05).mean().item():.3f}"
    )


def outliers():
    """Of 20 spikes of 8 interpolation deviations on 128², and false alarms on 100 clean draws."""
    random = np.random.default_rng(0)
    for name, model in MODELS.items():
        clean = model.simulate((128, 128), n=100, seed=0)
        spikes = np.zeros(128**2)
        spikes[random.choice(spikes.size, 20, replace=False)] = random.choice([-8, 8], 20)
        spikes = spikes.reshape(128, 128)
        flags = (
            (clean[0] + spikes * model.interpolation_variance**0.5).lattice.outliers(model).values
        )
        alarms = clean.lattice.outliers(model).any(["y", "x"]).sum().item()
        yield (
            f"{name}: {flags[spikes != 0].sum()} found, {flags[spikes == 0].sum()} others flagged; "
            f"{alarms} clean draws flagged"
        )
