"""What a fit or a scan returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

COUNTS = ["n", "n_exact", "n_below", "n_above", "n_unmeasured"]
SCAN_COLUMNS = [
    *("exposure", "outcome", "n_instruments", *COUNTS),
    *("estimate", "se", "ci_low", "ci_high", "pvalue", "neglog10p", "qvalue"),
    *("f_stat", "rho", "loglik", "iterations", "status", "message"),
]
WEAK = 10.0  # the usual bound on an instrument's F

Values = Float[np.ndarray, " row"]
_Z95 = float(special.ndtri(0.975))


def wald(estimate: Values, se: Values) -> dict[str, Values]:
    """The 95% interval and the two-sided test of zero. `neglog10p` stays exact where `pvalue` underflows."""
    tail = -np.abs(estimate / se)
    return {
        "estimate": estimate,
        "se": se,
        "ci_low": estimate - _Z95 * se,
        "ci_high": estimate + _Z95 * se,
        "pvalue": 2 * special.ndtr(tail),
        "neglog10p": np.abs(special.log_ndtr(tail) + np.log(2)) / np.log(10),
    }


def qvalues(pvalues: Values) -> Values:
    """Benjamini and Hochberg's (1995) adjustment, over the p-values that are not NaN."""
    tested = np.count_nonzero(~np.isnan(pvalues))
    order = np.argsort(pvalues)[:tested]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum.accumulate((pvalues[order] * tested / np.arange(1, tested + 1))[::-1])[::-1]
    return adjusted


def format_pvalue(neglog10p: float) -> str:
    """A p-value to three digits, however small."""
    if not neglog10p > 300:
        return f"{10**-neglog10p:.3g}"
    mantissa, carry = f"{10 ** (-neglog10p % 1):.2e}".split("e")
    return f"{mantissa}e{int(-neglog10p // 1) + int(carry)}"


class _Text(str):
    """A string that a notebook or a prompt shows as it prints."""

    __repr__ = str.__str__


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """One exposure's causal effect on one outcome. Unless `status` is "ok", the numbers are NaN."""

    exposure: str
    outcome: str
    instruments: tuple[str, ...]
    estimate: float
    se: float
    ci_low: float  # of the 95% Wald interval
    ci_high: float
    pvalue: float
    neglog10p: float
    f_stat: float  # the instruments' strength, from the likelihood
    rho: float  # the correlation of the two errors, which measures confounding
    loglik: float
    iterations: int
    status: str
    message: str  # why the fit failed, or what it set aside
    notes: tuple[str, ...]  # what was done to the table, such as who was left out
    n: int
    n_exact: int
    n_below: int
    n_above: int
    n_unmeasured: int
    params: pd.DataFrame  # a row for each parameter, with the columns of `wald`
    cov: pd.DataFrame
    _information: Callable[[str], Float[np.ndarray, "param param"]] | None = field(default=None)

    def information(self, method: str = "autodiff") -> pd.DataFrame:
        """The observed information in the order of `params`, by "autodiff", "louis" or "finite_difference"."""
        if self._information is None:
            raise ValueError(f"Some parameters have no estimate, so there is no information matrix. {self.message}")
        return pd.DataFrame(self._information(method), index=self.params.index, columns=self.params.index)

    def summary(self) -> str:
        """The result and every parameter, as text."""
        return _Text(f"{self!r}\n\n{self._table().to_string()}")

    def __repr__(self) -> str:
        return "\n".join([self._title(), *(f"  {label:<13}{text}" for label, text in self._facts())])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        facts = "".join(f"<tr><th {left}>{a}</th><td {left}>{escape(b)}</td></tr>" for a, b in self._facts())
        table = f"<details><summary>All parameters</summary>{self._table().to_html(escape=True)}</details>"
        # The classes keep a notebook from reading dollar signs in a name as mathematics.
        title = f"<strong>{escape(self._title())}</strong>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}<table>{facts}</table>{table}</div>'

    def _title(self) -> str:
        return f"Effect of {self.exposure} on {self.outcome}"

    def _facts(self) -> list[tuple[str, str]]:
        weak = " (weak: the interval and p-value are unreliable)" if self.f_stat < WEAK else ""
        people = (
            f"{self.n:,}: {self.n_exact:,} exact, {self.n_below:,} below the limit, {self.n_above:,} above, "
            f"{self.n_unmeasured:,} unmeasured"
        )
        results = [
            ("estimate", f"{self.estimate:.6g} (standard error {self.se:.6g})"),
            ("95% interval", f"{self.ci_low:.6g} to {self.ci_high:.6g}"),
            ("p-value", format_pvalue(self.neglog10p)),
            ("instruments", f"{', '.join(self.instruments)}; F = {self.f_stat:.1f}{weak}"),
            ("loglik", f"{self.loglik:.4f}"),
        ]
        return [
            *(results if self.status == "ok" else []),
            ("people", people),
            ("status", f"{self.status} (iterations: {self.iterations})"),
            *(("note", note) for note in (self.message, *self.notes) if note),
        ]

    def _table(self) -> pd.DataFrame:
        table = self.params[["estimate", "se", "ci_low", "ci_high"]].map("{:.6g}".format)
        return table.assign(pvalue=self.params["neglog10p"].map(format_pvalue)).replace("nan", "")
