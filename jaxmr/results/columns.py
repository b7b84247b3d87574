"""The columns of a scan. New ones go at the end, for scripts that read by position."""

COUNTS = ["n", "n_exact", "n_below", "n_above", "n_unmeasured"]
SCAN_COLUMNS = [
    *("exposure", "outcome", "n_instruments", *COUNTS),
    *("estimate", "se", "ci_low", "ci_high", "pvalue", "neglog10p", "qvalue"),
    *("f_stat", "rho", "loglik", "iterations", "status", "message"),
    *("weak", "ar_pvalue", "ar_low", "ar_high", "ar_shape", "lr_pvalue", "overid_pvalue"),
    *("family", "case", "n_cases", "odds_ratio", "or_low", "or_high", "method"),
]
DIAGNOSTICS = [
    *("f_complete_case", "overid_stat", "rho_pvalue", "information_lost"),
    *("max_influence", "residual_skewness", "residual_kurtosis"),
    *("median_estimate", "median_se", "median_pvalue", "egger_estimate", "egger_se", "egger_pvalue"),
    *("egger_intercept", "egger_intercept_se", "egger_intercept_pvalue"),
]
# An association has no instruments, and calls n_instruments n_predictors.
ONLY_WITH_INSTRUMENTS = [
    name
    for name in (*SCAN_COLUMNS, *DIAGNOSTICS)
    if name.startswith(("f_", "rho", "weak", "ar_", "lr_", "overid_stat", "median_", "egger_"))
]
RATIOS = {"binomial": ("odds_ratio", "or_low", "or_high")}  # exp of the estimate and its interval, by family
TESTS = {"wald": "pvalue", "ar": "ar_pvalue", "lr": "lr_pvalue"}  # and their columns
WEAK = 10.0  # the usual bound on an instrument's F
