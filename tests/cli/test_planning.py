import pandas as pd

import jaxmr


def test_power_prints_the_librarys_answer(command):
    status, out, _ = command("power --n 20000 --effect 0.2 --r2 0.02 --undetectable 0.3 --target 0.9")
    expected = jaxmr.power(n=20_000, effect=0.2, r2=0.02, undetectable=0.3, target=0.9)
    assert status == 0
    assert f"n_assayed  {expected.n_assayed:,}\n" in out
    assert "`rho` must be above -1 and below 1" in command("power --n 100 --effect 0.2 --r2 0.02 --rho 1")[2]


def test_simulate_writes_the_librarys_table(command):
    assert command("simulate --gamma 0 0.25 --lower -1 --methods mle --replicates 10 --out s.csv")[0] == 0
    expected = jaxmr.simulate.study([0.0, 0.25], lower=-1.0, methods="mle", replicates=10)
    pd.testing.assert_frame_equal(pd.read_csv("s.csv"), expected)
