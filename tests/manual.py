"""The right values for each example in the manual, from R's packages or from plain formulas.

A check takes, by name, the variables that its example defines and the text that it printed.
"""

import contextlib
import inspect
import io
import re

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from tests.common import ROOT, flat, poisson_log_density, series_loglik
from tests.plain import Expectations, invert_plainly
from tests.plain_models import gauss

CHECKS = {}


def example(page):
    """Check the page's next example."""
    return CHECKS.setdefault(page, []).append


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)


def run(page):
    variables = {"__name__": "__main__"}
    for code, check in zip(examples(page), CHECKS[page], strict=True):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(code, variables)
        variables["printed"] = output.getvalue()
        assert not re.search(r"\bnan\b", output.getvalue(), re.I)
        check(*(variables[name] for name in inspect.signature(check).parameters))


def shows(printed, *values, rtol=1e-4):
    numbers = np.array(re.findall(r"-?\d+\.\d*(?:e[-+]\d+)?", printed), float)
    for value in flat(values):
        assert np.isclose(numbers, value, rtol, 0).any(), f"{value} is not in\n{printed}"


def maximum(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 10_000, "maxfev": 10_000}
    found = optimize.minimize(lambda t: -function(t), start, method="Nelder-Mead", options=options)
    assert found.success
    return found.x


@example("README.md")
def heavy_tailed_regression(estimate, y, x, study):
    """By symmetry only the scale's score is adjusted, by a constant over the scale."""

    def loglik(theta, y):
        return jax.scipy.stats.t.logpdf(y, 4, *theta)

    angles, weights = np.polynomial.legendre.leggauss(200)
    z = np.tan(angles * np.pi / 2)
    masses = weights * np.pi / 2 * (1 + z**2) * stats.t.pdf(z, 4)
    with jax.enable_x64(True):
        u, h = (
            np.asarray(jax.jit(jax.vmap(f(loglik), (None, 0)))(np.array([0.0, 1]), z))
            for f in (jax.grad, jax.hessian)
        )
    ratios = masses * u[:, 1] @ (u**2 + np.diagonal(h, 0, 1, 2)) / (masses @ u**2)
    r = (y - x @ estimate.params["beta"]) / estimate.params["scale"]
    pulls = 5 * r / (4 + r**2)
    assert_allclose([*pulls @ x, pulls @ r - 18 + ratios @ [3, 1] / 2], 0, atol=1e-4)
    plain, reduced = study.table().bias.xs("scale", level="parameter")
    assert abs(reduced) < abs(plain) / 4
    assert not study.table().failed.any()  # one data set's first step makes the scale negative


@example("README.md")
def firth_logistic(printed):
    shows(printed, 3.77456, 2.92927, -2.60416)  # brglm2


@example("docs/results.md")
def report(table, effects, result, data):
    assert_allclose(np.log(table.loc["NV"][:3]), [2.92927, 0.60973, 7.85463], 1e-4)  # logistf
    risks = [
        special.expit(np.c_[np.ones(79), data.assign(NV=nv).iloc[:, :3]] @ result.params)
        for nv in (0, 1)
    ]
    assert_allclose(effects.estimate["NV"], np.mean(risks[1] - risks[0]))


@example("docs/results.md")
def corrected_odds_ratio(printed, result):
    b, se = result.params, result.bse
    shows(printed, b.NV - 2 * b.EH, np.exp(10 * b.PI) * (1 - 50 * se.PI**2))


@example("docs/architecture.md")
def share_of_the_adjustment(printed, x, y):
    none, half, whole = (float(line.split()[1]) for line in printed.splitlines())
    x, y = np.asarray(x), np.asarray(y)
    best = maximum(lambda t: stats.gumbel_r.logpdf(y, x @ t[:2], t[2]).sum(), [0, 0, 1])
    assert_allclose(none, best[2], 1e-5)
    assert 1.01 * none < half < whole / 1.01


@example("docs/architecture.md")
def toy_model_and_estimator(printed, y):
    # The log of an exponential sample's mean has the bias −1/2n.
    shows(printed, np.log(np.exp(y).mean()) + 1 / 24, rtol=1e-6)


@example("docs/censored.md")
def weibull_quantiles(printed, result):
    location = result.params @ np.array([1, 60, 1])
    shows(printed, np.exp(location) * (-np.log([0.75, 0.5])) ** result.auxiliary.iloc[0])


@example("docs/censored.md")
def penalised_partial_likelihood(printed, veteran, result):
    x, time = veteran[["ps", "trt"]].to_numpy(float), veteran.time.to_numpy()
    dead = veteran.status.to_numpy() > 0
    tied = dead & (time == time[dead, None])
    efron = (time >= time[dead, None]) - tied * (np.tril(tied[:, dead], -1).sum(1) / tied.sum(1))[
        :, None
    ]

    def partial(beta):
        return jnp.sum(x[dead] @ beta - jnp.log(efron @ jnp.exp(x @ beta)))

    @jax.jit
    def penalised(beta):
        return partial(beta) + jnp.linalg.slogdet(jax.hessian(partial)(beta))[1] / 2

    top = penalised(maximum(penalised, [0, 0]))
    for end in result.conf_int(kind="profile").loc["trt"]:
        shows(printed, end)
        (other,) = maximum(lambda t, end=end: penalised(np.append(t, end)), [0])
        assert_allclose(2 * (top - penalised(np.array([other, end]))), 3.841459, 1e-4)


@example("docs/censored.md")
def two_steps(printed):
    shows(printed, -3.307448, 0.533840)  # R's probit and least squares


@example("docs/glm.md")
def predictions_and_intervals(printed):
    shows(printed, special.expit(3.774560 + np.array([0, 2.929273]) - 15 * 0.0347518 - 3.906246))
    shows(printed, 0.60973, 7.85463, -4.36518, -1.23272)  # logistf


@example("docs/glmm.md")
def marginal_probabilities(printed, result):
    z, weights = gauss(-8, 8, 16)
    effects = np.sqrt(result.auxiliary.iloc[0]) * z[:, None]
    shows(
        printed,
        weights * stats.norm.pdf(z) @ special.expit(np.cumsum(result.params.values) + effects),
    )


@example("docs/glmm.md")
def latent_series(printed, polio):
    def loglik(t):
        trend = t[0] + t[1] * polio.t.to_numpy()[:, None] / 1000
        return series_loglik(
            poisson_log_density, polio.cases.to_numpy(), trend, np.tanh(t[2]), np.exp(t[3]), 80
        )

    top = maximum(loglik, [0, -3, 0.8, -0.5])
    shows(printed, np.tanh(top[2]), np.exp(top[3]), rtol=1e-3)


@example("docs/glmm.md")
def heavy_tailed_effects(printed, years):
    z, weights = gauss(-20, 20, 40)

    def loglik(t):
        given = stats.poisson.logpmf(years[..., None], np.exp(t[0] + t[1] * z)).sum(1)
        return np.log(np.exp(given) @ (weights * stats.t.pdf(z, 5))).sum()

    shows(printed, maximum(loglik, [0, 0.5]), rtol=1e-3)


@example("docs/methods.md")
def penalties(printed, data):
    x, y = data.assign(one=1.0)[["one", "NV", "PI", "EH"]].to_numpy(), data.HG.to_numpy()

    def ridge(beta):
        return y @ x @ beta - np.logaddexp(0, x @ beta).sum() - beta[1:] @ beta[1:] / 20

    shows(printed, maximum(ridge, [3, 2, 0, -2])[1], 3.643012)  # the last from brglm2


@example("docs/mixed.md")
def growth_curves(printed):
    shows(printed, 17.63521, -2.145523, 0.1118433, -0.3705666, rtol=2e-3)  # lme4


@example("docs/mixed.md")
def median_heterogeneity(printed, studies):
    y, v = studies.yi.to_numpy(), studies.vi.to_numpy()

    def equation(tau2):  # Kyriakou, Kosmidis and Sartori (2019)
        w = 1 / (v + tau2)
        score = (np.sum((w * (y - w @ y / w.sum())) ** 2) - w.sum() + w @ w / w.sum()) / 2
        return score + np.sum(w**3) / (3 * w @ w)

    tau2, w = optimize.brentq(equation, 0, 1), 1 / v
    shows(printed, tau2 / (tau2 + (len(w) - 1) / (w.sum() - w @ w / w.sum())))  # I²


def gev(t, y):
    return stats.genextreme.logpdf(y, -t[2], t[0], t[1])


@example("docs/models.md")
def annual_maxima(printed, y):
    shows(printed, maximum(lambda t: gev(t, y).sum(), [3, 2, 0.1]), rtol=1e-3)


@example("docs/models.md")
def return_level(printed, y):
    best = maximum(lambda t: gev(t, y).sum(), [3, 2, 0.1])
    shows(printed, stats.genextreme.ppf(0.9, -best[2], *best[:2]))
    for end in map(float, printed.splitlines()[1].split()):

        def loglik(t, end=end):
            return gev([t[0], (end - t[0]) / stats.genextreme.ppf(0.9, -t[1]), t[1]], y).sum()

        fall = gev(best, y).sum() - loglik(maximum(loglik, best[::2]))
        assert_allclose(2 * fall, 3.841459, 1e-4)


@example("docs/models.md")
def ratio_of_means(printed, y):
    x = np.linspace(2, 1, 14)  # Kosmidis and Lunardon (2024) solve this case
    shows(printed, (y.sum() + x @ y / x.sum()) / (x.sum() + x @ x / x.sum()))


@example("docs/models.md")
def resampled_ratios(fits, counts, y):
    assert_allclose(fits.params, counts @ y / (counts @ np.linspace(2, 1, 14)), 1e-6)


@example("docs/models.md")
def influence_of_a_year(influence, y):
    weights = 1 + np.outer([0.01, -0.01], y == y.max())
    up, down = (maximum(lambda t, w=w: w @ gev(t, y), [3, 2, 0.1])[2] for w in weights)
    assert_allclose(influence[y == y.max()].sum(), (up - down) / 0.02, 2e-3)


@example("docs/nuisance.md")
def gamma_dispersion(printed, result, data):
    """The fitted means do not depend on φ, and the modification is ½ log φ for each coefficient."""
    means = np.asarray(result.predict(data))

    def modified(phi):
        return stats.gamma.logpdf(data.time, 1 / phi, scale=means * phi).sum() + 1.5 * np.log(phi)

    (best,) = maximum(lambda t: modified(t[0]), [0.02])
    for bracket in ((1e-3, best), (best, 1)):
        shows(printed, optimize.brentq(lambda t: modified(best) - modified(t) - 1.920729, *bracket))


@example("docs/nuisance.md")
def conditional_odds_ratio(printed, babies):
    total, successes = (babies.pivot_table(c, "day", "treated").T.values for c in ("total", "y"))

    def loglik(t):
        law = stats.nchypergeom_fisher(total.sum(0), total[1], successes.sum(0), np.exp(t[0]))
        return law.logpmf(successes[1]).sum()

    shows(printed, maximum(loglik, [1]))


def inflated_logliks(t, data, counts, z):
    """For each data set, site and effect. `t` has the coefficients and then the variance."""
    eta = t[0] + t[1] * data.grazed.values + t[2] * data.rain.values
    means, zero = np.exp(eta[:, None] + t[4] ** 0.5 * z), special.expit(t[3])
    y = counts[..., None]
    chances = zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, means)
    return np.log(chances + 1e-300).reshape(*counts.shape[:-1], 12, 10, -1).sum(-2)


@example("docs/random-terms.md")
def inflated_counts(printed, result, data):
    """The variance grows about as REML's would, with 12 sites and two coefficients between them."""
    z, weights = gauss(-7, 7, 14)

    def loglik(t):
        given = inflated_logliks(t, data, data["count"].values, z)
        return special.logsumexp(given, -1, weights * stats.norm.pdf(z)).sum()

    theta = flat(result.estimate.params)
    best = maximum(loglik, theta)
    shows(printed, loglik(theta), theta[4], rtol=1e-3)
    assert np.all(abs(theta - best)[:4] < 0.3 * result.bse)
    assert 1.15 < theta[4] / best[4] < 1.4


@example("docs/random-terms.md")
def counts_at_a_site_and_over_all(printed, result, data):
    t, z = flat(result.estimate.params), np.linspace(-4, 4, 4001)
    heights = inflated_logliks(t, data, data["count"].values, z)[3] - z**2 / 2
    means = special.expit(-t[3]) * np.exp(t[0] + np.array([0, t[1]]))
    shows(printed, means * np.exp(t[4] / 2))
    shows(printed, means * np.exp(t[4] ** 0.5 * z[heights.argmax()]), rtol=2e-3)


@example("docs/dependent.md")
def cluster_trial(printed, result, trial):
    """The plain root by Fisher's steps, from which mean reduction shrinks a little."""
    x, beta = np.column_stack([np.ones(len(trial)), trial.treated, trial.age]), np.zeros(3)
    others = (trial.clinic.values == trial.clinic.values[:, None]) - np.eye(len(x))
    for _ in range(30):
        deviations = np.sqrt(special.expit(x @ beta) * special.expit(-x @ beta))
        r, d = (trial.recovered.values - special.expit(x @ beta)) / deviations, x.T * deviations
        alpha = r @ others @ r / (others.sum() - 6)
        weighted = np.linalg.solve(np.eye(len(x)) + alpha * others, d.T).T
        beta += np.linalg.solve(weighted @ d.T, weighted @ r)
    assert 0.95 < result.params["treated"] / beta[1] < 1
    shows(printed, alpha, rtol=0.01)
    risks = [
        special.expit(x @ result.params + (arm - x[:, 1]) * result.params.treated) for arm in (0, 1)
    ]
    shows(printed, np.mean(risks[1] - risks[0]))


@example("docs/dependent.md")
def repeated_visits(printed):
    shows(printed, -3.289792, 0.877800)  # nlme


@example("docs/dependent.md")
def probit_panel(result, income, ability, period):
    effect = result.marginal_effects().loc["income"]
    truth = 0.6 * stats.norm.pdf(0.6 * income + 0.7 * ability + 0.1 * period).mean()
    assert effect.lower < truth < effect.upper < 1.3 * truth
    assert abs(result.params["income"] - 0.6) < 2 * result.bse["income"]


@example("docs/regressions.md")
def four_regressions(printed, load):
    shows(printed, 1.449670, -0.2955694, -3.111802, -0.1808676, 1 / 20.50508)  # brglm2 and MASS
    data = load("gasoline")
    x = np.column_stack([np.ones(len(data)), data.temp / 100])

    def loglik(t):
        mean, precision = special.expit(x @ t[:2]), np.exp(x @ t[2:])
        return stats.beta.logpdf(data.share, mean * precision, (1 - mean) * precision).sum()

    shows(printed, maximum(loglik, [-4, 1, 3, 0])[2:] / [1, 100], rtol=1e-3)


@example("docs/regressions.md")
def scanned_columns(printed):
    assert re.search(r"NV +inf", printed)
    shows(printed, 2.847357, -0.01725995)  # brglm2


@example("docs/regressions.md")
def location_and_scale(printed, data):
    """Each group has a location and a scale of its own."""
    low, high = (np.array(stats.logistic.fit(group)) for _, group in data.groupby("HG").EH)
    shows(printed, low[0], high[0] - low[0], np.log([low[1], high[1] / low[1]]), rtol=2e-3)


@example("docs/regressions.md")
def cross_validation(printed, data):
    from sklearn.model_selection import StratifiedKFold

    x, y = data.assign(one=1.0)[["one", "NV", "PI", "EH"]].to_numpy(), data.HG.to_numpy()

    def accuracy(train, test):
        def penalised(beta):
            p = special.expit(x[train] @ beta)
            information = x[train].T * p * (1 - p) @ x[train]
            return stats.bernoulli.logpmf(y[train], p).sum() + np.linalg.slogdet(information)[1] / 2

        return np.mean((x[test] @ maximum(penalised, [3, 2, 0, -2]) > 0) == y[test])

    shows(printed, [accuracy(*fold) for fold in StratifiedKFold().split(x, y)])


@example("docs/series.md")
def autoregression(printed, y):
    rho = np.polyfit(y[:-1], y[1:], 1)[0]
    shows(printed, rho, rho + (1 + 3 * rho) / 60, rtol=0.02)


@example("docs/series.md")
def long_garch_series(study):
    table = study.table()
    assert np.all(abs(table.bias) < 0.03)
    assert not table.failed.any()


@example("docs/simulation.md")
def corrected_median(estimate, y):
    """E 1 / median = rate × a constant of the sample size."""
    factor = np.mean(1 / np.median(np.random.default_rng(0).exponential(size=(200_000, 30)), 1))
    assert abs(estimate.params - 1 / np.median(y) / factor) < 3 * estimate.mc_se


@example("docs/simulation.md")
def sufficient_statistic(estimate, y):
    assert abs(estimate.params - 1 / y.mean()) < estimate.se / 2
    assert estimate.diagnostics["specification_pvalue"] > 0.01


@example("docs/studies.md")
def first_order_bias(study, x, truth):
    x, table = np.asarray(x), study.table().reset_index()
    mean = np.exp(x @ truth["beta"])
    inverse = np.linalg.inv(x.T * mean @ x)
    bias = -inverse @ x.T @ (mean * np.sum(x @ inverse * x, 1)) / 2  # Cordeiro and McCullagh (1991)
    for method, expected in (("ml", bias), ("mean", 0)):
        rows = table[table.method == method]
        assert np.all(abs(rows.bias - expected) < 3 * rows.bias_mcse)


@example("docs/studies.md")
def profile_tests_of_a_ratio(study, x):
    frame, t = study.to_frame(), np.asarray(x)[:, 1]
    beta = frame[frame.parameter != "ratio"].estimate.to_numpy().reshape(-1, 2)
    mean = np.exp(beta[:, :1] + beta[:, 1:] * t)  # it has the data's sufficient statistics
    ratio = 2 * np.sum(mean * np.log(mean / mean.mean(1, keepdims=True)), 1)
    assert_allclose(frame.profile_p_null.dropna(), stats.chi2.sf(ratio, 1), atol=1e-6)


@example("docs/studies.md")
def one_outlier(study):
    table = study.table().reset_index().query("scenario == 'one outlier'")
    worst = table.bias.abs().groupby(table.method).max()
    assert worst["robust"] < worst["ml"] / 3


@example("docs/studies.md")
def log_of_a_poisson_mean(study, printed):
    for (n, rate, *_), row in study.table().iterrows():
        total = np.arange(1, 400)
        bias = stats.poisson(n * rate).pmf(total) @ np.log(total / (n * rate))
        assert abs(row.bias - bias) < 3 * row.bias_mcse
        assert f"{row.coverage:.3f} ({row.coverage_mcse:.3f})" in printed


def solves(estimate, loglik, expectations, method="mean", atol=1e-4):
    """That the step of the adjusted score is short, in standard errors. θ is flat."""
    theta = flat(estimate.params)
    sums = expectations(theta)
    step = sums.inverse @ (jax.jit(jax.grad(loglik))(theta) + getattr(sums, method)())
    assert_allclose(flat(estimate.se), np.sqrt(sums.inverse.diagonal()), 10 * atol)
    assert_allclose(step / flat(estimate.se), 0, atol=atol)


def solves_listed(estimate, loglik, responses, y):
    def expectations(theta):
        masses = np.exp(jax.vmap(loglik, (None, 0))(theta, responses))
        return Expectations.summed(loglik, theta, responses, masses, len(y))

    solves(estimate, lambda t: jax.vmap(loglik, (None, 0))(t, y).sum(), expectations)


def solves_normal(estimate, moments, y, method="mean"):
    """`moments(θ)` are the mean and the covariance of each row of `y`."""

    def height(theta, centres, spread):
        mean, cov = moments(theta)
        inverse, residuals = invert_plainly(cov), centres - mean
        squares = jnp.sum(residuals @ inverse[0] * residuals) / len(centres)
        return -len(y) * (inverse[1] + squares + jnp.sum(inverse[0] * spread)) / 2

    def expected(theta, truth):
        mean, cov = moments(truth)
        return height(theta, mean[None], cov)

    solves(estimate, lambda t: height(t, y, 0), Expectations.function_of(expected), method)


@example("docs/worked.md")
def paired_comparisons(estimate, x, y):
    design = (np.eye(5)[x[:, 0]] - np.eye(5)[x[:, 1]])[:, :4]

    def penalised(beta):
        p = special.expit(design @ beta)
        information = design.T * p * (1 - p) @ design
        return stats.bernoulli.logpmf(y, p).sum() + np.linalg.slogdet(information)[1] / 2

    assert_allclose(estimate.params, maximum(penalised, [2, 1, 1, 0.5]), atol=1e-5)


@example("docs/worked.md")
def occupancy(estimate, y):
    def loglik(t, k):
        ways = jnp.asarray(special.comb(5, np.arange(6)))[k]
        return jnp.log(t[1] * ways * t[0] ** k * (1 - t[0]) ** (5 - k) + (1 - t[1]) * (k == 0))

    solves_listed(estimate, loglik, np.arange(6), y)


@example("docs/worked.md")
def item_responses(estimate, patterns, y):
    z, weights = gauss(-8, 8, 16)

    def loglik(t, answers):
        right = 1 / (1 + jnp.exp(-t[:5] - t[5:] * z[:, None]))
        return jnp.log(weights * stats.norm.pdf(z) @ jnp.where(answers, right, 1 - right).prod(1))

    solves_listed(estimate, loglik, np.array(patterns), y)


@example("docs/worked.md")
def pharmacokinetics(estimate, x, y):
    """`ml` by a fixed grid. Each spread then grows by about 3/4n, as a normal one does."""
    z = np.linspace(-4.5, 4.5, 61)

    def loglik(t):
        rate, loss = np.exp(t[0] + t[4] * z)[:, None, None], np.exp(t[2])
        shape = rate / (rate - loss) * (np.exp(-loss * x[0]) - np.exp(-rate * x[0]))
        means = shape / np.exp(t[1] + t[5] * z)[:, None]
        squares = np.sum((np.asarray(y)[:, None, None] - means) ** 2, -1) / t[3] ** 2
        return special.logsumexp(
            -(squares + z**2 + z[:, None] ** 2) / 2, (1, 2)
        ).sum() - y.size * np.log(t[3])

    theta = flat(estimate.params)
    best = optimize.minimize(lambda t: -loglik(t), theta, method="BFGS").x
    assert np.all(abs(theta - best)[:4] < 0.15 * flat(estimate.se)[:4])
    assert_allclose(theta[4:] / best[4:] - 1, 3 / 4 / 12, atol=0.03)


@example("docs/worked.md")
def factor_model(estimate, y):
    solves_normal(estimate, lambda t: (t[4:8], jnp.outer(t[:4], t[:4]) + jnp.diag(t[8:])), y)


@example("docs/worked.md")
def spatial_process(estimate, x, y):
    solves_normal(estimate, lambda t: (jnp.full(52, t[2]), jnp.exp(t[1] - x[0] / jnp.exp(t[0]))), y)


@example("docs/worked.md")
def state_space(estimate, y):
    shared = np.minimum.outer(*[np.arange(1, 41)] * 2)
    solves_normal(
        estimate, lambda t: (jnp.zeros(40), t[0] * np.eye(40) + t[1] * shared), y, "median"
    )


@example("docs/worked.md")
def dose_response(estimate, x, y):
    def moments(t):
        return t[0] + t[2] * x / (t[1] + x), t[3] ** 2 * np.eye(24)

    solves_normal(estimate, moments, y[None], "median")
