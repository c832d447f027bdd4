"""A peer: stanli, which runs Stan's NUTS with no compiler, on the ten posteriors."""

import numpy as np
import stanli

from benchmarks.nuts import CHAINS, WARMUP
from models import posteriordb

_MATRIX = "int N; int K; matrix[N, K] X;"


def _program(data: str, parameters: str, model: str) -> str:
    return f"data {{ {data} }} parameters {{ {parameters} }} model {{ {model} }}"


def _regression(priors: str = "", intercept: str = "") -> str:
    return _program(
        f"{_MATRIX} vector[N] y;",
        "vector[K] beta; real<lower=0> sigma;" + " real alpha;" * bool(intercept),
        f"{priors} {intercept} y ~ normal_id_glm(X, {'alpha' if intercept else 0}, beta, sigma);",
    )


PROGRAMS = {
    "earnings": _regression(),
    "mesquite": _regression(),
    "kidiq": _regression("sigma ~ cauchy(0, 2.5);"),
    "ar5": _regression("beta ~ normal(0, 10); sigma ~ cauchy(0, 2.5);", "alpha ~ normal(0, 10);"),
    "diamonds": _regression(
        "beta ~ std_normal(); sigma ~ student_t(3, 0, 10);", "alpha ~ student_t(3, 8, 10);"
    ),
    "wells": _program(
        f"{_MATRIX} array[N] int y;", "vector[K] beta;", "y ~ bernoulli_logit_glm(X, 0, beta);"
    ),
    "eight_schools": _program(
        "int N; vector[N] y; vector[N] sigma;",
        "vector[N] z; real mu; real<lower=0> tau;",
        "z ~ std_normal(); mu ~ normal(0, 5); tau ~ cauchy(0, 5); y ~ normal(mu + tau * z, sigma);",
    ),
    "garch": _program(
        "int N; vector[N] y; real sigma1;",
        "real mu; real<lower=0> alpha0; real<lower=0, upper=1> alpha1, share;",
        """vector[N] v; real beta1 = share * (1 - alpha1); v[1] = square(sigma1);
        for (t in 2:N) v[t] = alpha0 + alpha1 * square(y[t - 1] - mu) + beta1 * v[t - 1];
        target += log1m(alpha1); y ~ normal(mu, sqrt(v));""",
    ),
    "gp_regr": _program(
        "int N; array[N] real x; vector[N] y;",
        "real<lower=0> rho, alpha, sigma;",
        """matrix[N, N] L = cholesky_decompose(add_diag(gp_exp_quad_cov(x, alpha, rho), sigma));
        rho ~ gamma(25, 4); alpha ~ normal(0, 2); sigma ~ std_normal();
        y ~ multi_normal_cholesky(rep_vector(0, N), L);""",
    ),
    "gauss_mix": _program(
        "int N; vector[N] y;",
        "ordered[2] mu; vector<lower=0>[2] sigma; real<lower=0, upper=1> theta;",
        """mu ~ normal(0, 2); sigma ~ normal(0, 2); theta ~ beta(5, 5);
        for (i in 1:N) target += log_mix(
            theta, normal_lpdf(y[i] | mu[1], sigma[1]), normal_lpdf(y[i] | mu[2], sigma[2]));""",
    ),
}


def read_data(name: str) -> dict:
    data = {"X" if k == "lags" else k: x for k, x in posteriordb.TEN[name]().data.items()}
    sizes = {"N": len(data["y"])} | ({"K": data["X"].shape[1]} if "X" in data else {})
    return {key: np.asarray(x).tolist() for key, x in data.items()} | sizes


def run(name: str, data: dict, draws: int) -> None:
    """From the program's text to its draws, with Stan's defaults."""
    model = stanli.Model(stan_code=PROGRAMS[name], data=data)
    model.sample(seed=1, chains=CHAINS, warmup=WARMUP, samples=draws // CHAINS, refresh=0)
