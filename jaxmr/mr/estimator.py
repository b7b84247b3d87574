"""How pairs are fitted: a model, a kind of standard error and a method, each chosen once."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmr.cohort.cohort import Cohort
from jaxmr.errors import DataError
from jaxmr.exposure.blocks.columns import Shape
from jaxmr.exposure.blocks.screening import doubtful, examine
from jaxmr.exposure.solved import Output, Settings
from jaxmr.mr.cross_fitting import allow_for_cross_fitting
from jaxmr.mr.diagnostics import diagnose
from jaxmr.mr.fitted import Fitted
from jaxmr.mr.in_blocks import working_bytes
from jaxmr.mr.inferring import count_people, infer
from jaxmr.mr.methods import Method, choose_method
from jaxmr.mr.misfit import misfit_found
from jaxmr.mr.models.base import PairModel, Work
from jaxmr.mr.models.choice import choose_model
from jaxmr.mr.options import Options
from jaxmr.mr.pairs import Pairs
from jaxmr.mr.per_instrument import instrument_rows
from jaxmr.mr.rows import ResultRows
from jaxmr.mr.sandwich import ModelBased, Sandwich


@dataclass(frozen=True)
class Estimator:
    model: PairModel
    errors: ModelBased
    method: Method
    diagnostics: bool
    per_instrument: bool
    in_blocks: bool  # whether pairs share the passes over people that the sandwich and the diagnostics need

    @property
    def is_slow(self) -> bool:
        """Whether a pair takes far longer than on the fast path."""
        by_em = self.model.solver.solver == "em"
        diagnoses_singly = self.diagnostics and not self.in_blocks
        return self.model.is_slow or self.errors.is_slow or self.method.is_slow or diagnoses_singly or by_em

    def working_bytes(self, cohort: Cohort, shape: Shape) -> int:
        """That a chunk takes beside its block."""
        of_passes = working_bytes(cohort.n, shape, len(cohort.design.names)) if self.in_blocks else 0
        return self.model.working_bytes(cohort.n, shape) + of_passes

    def blank_rows(self, pairs: Pairs) -> ResultRows:
        return ResultRows(pairs, self.model.family, self.model.estimand, self.method.name, self.diagnostics)

    def fit(self, observed: Work, rows: ResultRows) -> Fitted | None:
        """Screen, solve and infer, and write each pair's row. None if no pair passes the screen."""
        work = replace(observed, block=self.method.block_to_solve(observed.block))
        rows.set(work.rows, count_people(self.method.block_to_report(observed.block, work.block), work.pairs))
        work = self._screen(work, rows)
        if not work.pairs.size:
            return None

        fitted = self.model.solve(work)
        fitted = self.errors.apply(self.model, fitted)
        fitted = self.model.conclude(fitted)
        fitted = self.method.finish(self.model, fitted, observed.block)
        allow_for_cross_fitting(fitted)

        rows.record_status(fitted)
        succeeded = fitted.take(fitted.succeeded)
        for found in (*infer(succeeded), *self.model.findings(succeeded)):
            rows.set(*found)
        if self.model.assumes_normal_errors and self.method.name == "mle":
            rows.set(*misfit_found(succeeded))
        for found in diagnose(self.model, succeeded, self.in_blocks) if self.model.with_information_lost else []:
            rows.set(*found)
        if self.per_instrument:
            rows.add_instruments(instrument_rows(succeeded))
        return fitted

    def _screen(self, work: Work, rows: ResultRows) -> Work:
        """The pairs that can be fitted, with what they set aside."""
        block = work.block
        is_doubtful = doubtful(block, work.pairs) | self.model.doubts(block, work.pairs)
        is_sound = np.ones(work.pairs.size, bool)
        set_aside = {}
        for i in np.flatnonzero(is_doubtful | self.errors.doubts(block, work.pairs)):
            pair = work.pairs.at(i)
            try:
                if is_doubtful[i]:
                    self.model.check(block, *pair)
                    if levels := examine(block, *pair):
                        set_aside[pair] = levels
                        rows.remark(work.rows[i], levels.message)
                rows.remark(work.rows[i], self.errors.check(block, *pair))
            except DataError as error:
                is_sound[i] = False
                rows.fail(work.rows[[i]], error)
        return replace(work.take(is_sound), set_aside=set_aside)


def choose_estimator(
    family: str, method_name: str, options: Options, solver: Settings, robust: bool, every_parameter: bool
) -> Estimator:
    method = choose_method(method_name, options.seed)
    if method.imputes and (robust or family != "gaussian"):
        raise DataError("Multiple imputation is for continuous outcomes, with no sandwich. Choose another method.")
    output = Output(every_parameter, linear=every_parameter or robust or options.diagnostics or method.imputes)
    model = choose_model(family, options, solver, output, diagnoses=options.diagnostics and not method.imputes)
    model.refuse_what_it_lacks(method.name, options.qvalue_test)
    needs_passes = robust or options.diagnostics
    in_blocks = needs_passes and model.shares_passes and method.name == "mle" and not every_parameter
    errors = Sandwich(in_blocks) if robust else ModelBased()
    return Estimator(model, errors, method, options.diagnostics, options.per_instrument, in_blocks)
